// Gives a native routine its NumPy arrays by name, from a dict that its Python wrapper has built.
//
// A NamedArrays holds the buffers of such a dict's arrays, in `views_`, for as long as it lives. A
// Span is a pointer with a number of items. A missing or malformed array sets a Python exception
// and gives an empty Span. So a routine takes all its arrays, and then checks for an error once.
#pragma once

#include <Python.h>

#include <cstdint>
#include <deque>

namespace jaxcover {

// A view of `size` items that lie one after another.
template <class T>
struct Span {
  T* data = nullptr;
  int64_t size = 0;

  T& operator[](int64_t index) const { return data[index]; }
};

// Holds the buffers of a dict's arrays for as long as it lives. The thread must hold the GIL when
// it calls a method, and when the object is destroyed.
//
// The arrays must be C-contiguous.
class NamedArrays {
 public:
  explicit NamedArrays(PyObject* dict) : dict_(dict) {}
  NamedArrays(const NamedArrays&) = delete;
  // Releases the buffers, after which no Span from this object may be used.
  ~NamedArrays() {
    for (Py_buffer& view : views_) {
      PyBuffer_Release(&view);
    }
  }

  // Returns the array as items of type T. T is the array's element type, or a struct that matches
  // one record or one row of the array.
  template <class T>
  Span<T> Get(const char* name) {
    const Py_buffer* view = Acquire(name);
    if (view == nullptr) {
      return {};
    }
    // The array must be a whole number of T, and T a whole number of its elements.
    if (view->len % sizeof(T) != 0 || sizeof(T) % view->itemsize != 0) {
      PyErr_Format(PyExc_TypeError, "the array '%s' has the wrong dtype or shape", name);
      return {};
    }
    return {static_cast<T*>(view->buf), int64_t(view->len / sizeof(T))};
  }

  // Returns the size of one element of the array in bytes, which tells float32 from float64.
  int64_t ItemSize(const char* name) {
    const Py_buffer* view = Acquire(name);
    return view == nullptr ? 0 : view->itemsize;
  }

 private:
  // Acquires the named array's buffer, which keeps its memory in place while a routine uses it.
  // Returns null if that fails, or if an error is already set, so that the first error is the one
  // that Python reports.
  const Py_buffer* Acquire(const char* name) {
    if (PyErr_Occurred()) {
      return nullptr;
    }
    PyObject* array = PyDict_GetItemString(dict_, name);
    if (array == nullptr) {
      PyErr_Format(PyExc_TypeError, "the array '%s' is missing", name);
      return nullptr;
    }
    Py_buffer& view = views_.emplace_back();
    if (PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS) != 0) {
      views_.pop_back();
      return nullptr;
    }
    return &view;
  }

  PyObject* const dict_;
  std::deque<Py_buffer> views_;  // a deque, since a Py_buffer must not move while it is held
};

}  // namespace jaxcover
