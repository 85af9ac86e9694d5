// separation.py in one pass over memory.

template <class T>
class Separate {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;

 public:
  static constexpr bool kInvert = true;
  explicit Separate(const SeparateJob<T>& job)
      : job_(job), search_(job.rule == kViolation ? 0 : job.in.n) {}

  INLINE void Run(Block<T>& block, int64_t row, int64_t count) {
    const T *s = block.r, *x = block.p, *y = block.q;
    block.TakeRoots(
        [=](int64_t t, int64_t size) INLINED {
          return Pair<V>{W::Load(x + t, size), W::Load(s + t) * W::Load(y + t, size)};
        },
        [](auto root) INLINED { return Floor(Min(root, Wide<float>::All(kRoughLimit)) + 0.5f); });
    const bool at_once = job_.a && job_.rule == kViolation;
    at_once ? PlainTerms<true>(block) : PlainTerms<false>(block);
    const bool all_plain = SumRows(block.scratch[0], row, count);
    if (all_plain && job_.rule == kViolation) return;

    for (int64_t j = 0; j < count; ++j) {
      if (!Finite(job_.violation[row + j])) General(row + j);
      if (job_.rule != kViolation && job_.status[row + j] == kViolated) Deepen(block, row + j, j);
    }
    if (job_.a) WriteCoefficients(block, job_.k, job_.a, job_.b);
  }

 private:
  // Each term's index and value. A term is plain if its data is good, its point lies in the box
  // and its index is small enough for the rough root. Others get the value NaN.
  template <bool kCoefficients>
  INLINE void PlainTerms(const Block<T>& block) const {
    const T *scales = block.r, *bounds = block.u, *xs = block.p, *ys = block.q;
    const float* roots = block.roots;
    const int64_t first = block.first, next = block.terms;
    T *values = block.scratch[0], *as = job_.a, *bs = job_.b;
    int32_t* indices = job_.k + first;
    block.ForEachSpan([=](int64_t t, int64_t count) INLINED {
      const V u = W::Load(bounds + t, count), x = W::Load(xs + t, count), y = W::Load(ys + t, count);
      const V s = W::Load(scales + t), near = W::template Convert<typename W::Floats>(roots + t);
      const V one = W::All(1), further = x > near * near * (s * y) ? one : V{};
      const V k = Max(Min(near + further, u + 1), one);
      const auto [a, b] = Coefficients<T>(s, u, k);
      const auto odd = (Min(Min(x, y), u - x) < 0) | (u != Floor(u)) | (k >= kRoughLimit);
      W::Store(values + t, Spoiled(MulAdd(a, x, b * y), odd));
      W::Store(indices + t, __builtin_convertvector(k, typename W::Ints), count);
      if (kCoefficients) W::Store(as + first + t, a, count), W::Store(bs + first + t, b, count);
      // Memory fetches the next block while we compute.
      __builtin_prefetch(xs + next + t), __builtin_prefetch(ys + next + t);
      __builtin_prefetch(bounds + next + t);
    });
  }

  // Whether every row was plain.
  INLINE bool SumRows(const T* values, int64_t row, int64_t count) const {
    const int64_t n = job_.in.n, tol_step = !job_.tol.shared;
    const T* tol = job_.tol.Row(row, 1);
    T *rhs = job_.rhs + row, *violation = job_.violation + row, total = 0;
    int32_t* status = job_.status + row;
    for (int64_t j = 0; j < count; ++j) {
      const T amount = 1 - Sum(values + j * n, n);
      rhs[j] = 1, violation[j] = amount, status[j] = amount > tol[j * tol_step], total += amount;
    }
    return Finite(total);
  }

  static INLINE T Index(T u, T x, T w) {
    const T k = std::ceil(std::sqrt(Max(x, T(0)) / Max(std::abs(w), L::tiny)));
    return Max(HasCap(u) & (w <= 0) ? u + 1 : Min(k, LastIndex(u)), T(1));
  }
  static INLINE T BoxBound(T u) { return HasCap(u) ? u : u * (1 + 2 * L::eps); }
  static INLINE bool IsOpen(T u, T x, T w) { return !HasCap(u) & (w == 0) & (x > 0); }

  INLINE T Scale(int64_t row, int64_t i) const {
    const T inverse = 1 / *job_.in.r.Row(row, 1);
    return job_.in.delta.data ? job_.in.delta.Row(row, job_.in.n)[i] * inverse : inverse;
  }

  INLINE void Record(int64_t row, T amount) const {
    job_.rhs[row] = 1, job_.violation[row] = amount;
    job_.status[row] = amount > *job_.tol.Row(row, 1) ? kViolated : kSatisfied;
  }

  __attribute__((noinline)) void General(int64_t row) const {
    const int64_t n = job_.in.n;
    const T *u = job_.in.u.Row(row, n), *x = job_.in.p.Row(row, n), *y = job_.in.q.Row(row, n);
    const T allowed = *job_.tol.Row(row, 1);
    int32_t* indices = job_.k + row * n;
    bool sound = InRange(*job_.in.r.Row(row, 1));
    T sum = 0, spare = 0, worst = -L::inf;
    int64_t at = 0;
    for (int64_t i = 0; i < n; ++i) {
      const T s = Scale(row, i), w = s * y[i], index = Index(u[i], x[i], w);
      sound &= Whole(u[i]) & Finite(x[i]) & Finite(y[i]);
      if (job_.in.delta.data) sound &= InRange(job_.in.delta.Row(row, n)[i]) & InRange(s);
      const T beyond = Max(Max(-x[i], -y[i]), x[i] - BoxBound(u[i]));
      if (beyond > worst) worst = beyond, at = i;
      const auto [a, b] = Coefficients<T>(s, u[i], index);
      const bool open = IsOpen(u[i], x[i], w);
      open ? spare += x[i] : sum += a * x[i] + b * y[i];
      indices[i] = open ? 0 : int32_t(index);
    }
    if (!sound || worst > allowed) {
      std::fill_n(indices, n, 0);
      if (sound) indices[at] = -x[at] == worst ? kXLower : -y[at] == worst ? kYLower : kXUpper;
      job_.rhs[row] = indices[at] == kXUpper ? -BoxBound(u[at]) : 0;
      job_.violation[row] = sound ? worst : 0, job_.status[row] = sound ? kOutOfBounds : kInvalid;
      return;
    }
    const T room = 1 - sum - allowed;
    const T t = Min(room > 0 ? std::floor(spare / room + T(1.5)) : L::inf, L::max_index);
    std::replace(indices, indices + n, 0, int32_t(t));
    Record(row, 1 - sum - spare * Coefficients<T>(T(1), L::inf, t).first);
  }

  __attribute__((noinline)) void Deepen(const Block<T>& block, int64_t row, int64_t in_block) {
    using D = Deepest<T>;
    const int64_t n = job_.in.n, at = in_block * n;
    int32_t* indices = job_.k + row * n;
    std::copy_n(block.r + at, n, search_.At(D::kS));
    std::copy_n(block.u + at, n, search_.At(D::kU));
    std::copy_n(block.p + at, n, search_.At(D::kX));
    std::copy_n(block.q + at, n, search_.At(D::kY));
    std::copy_n(indices, n, search_.At(D::kIndex));
    if (search_.Improve(job_.rule == kDeepest, job_.violation[row]))
      std::copy_n(search_.At(D::kIndex), n, indices);
  }

  const SeparateJob<T> job_;
  Deepest<T> search_;
};

template <class T>
void Run(const SeparateJob<T>& job, Shares& shares, int64_t thread) {
  ByBlocks<Separate<T>>(job, shares, thread);
}
