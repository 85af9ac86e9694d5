// separation.py in one pass over memory.

template <class T>
class Separate {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;

 public:
  static constexpr bool kInvert = true;
  static constexpr int kPasses = 3;
  explicit Separate(const SeparateJob<T>& job) : job_(job), search_(job.deepest ? job.in.n : 0) {}

  // Plain terms: good data of moderate size, inside the box, and not open. Others give NaN.
  template <int kPass>
  INLINE void Terms(Block<T>& block, At at) const {
    const int64_t t = at.t;
    const V u = W::Load(block.u + t, at.count), x = W::Load(block.p + t, at.count);
    const V y = W::Load(block.q + t, at.count), nan = W::All(L::nan);
    T *values = block.scratch[0] + t, *indices = block.scratch[1] + t;
    V s = W::Load(block.r + t);
    if (kPass == 0) {
      if (at.weighted) {
        const V delta = W::Load(block.delta + t, at.count);
        s *= delta;
        s = (Min(delta, s) >= 1 / L::max_scale) & (Max(delta, s) <= L::max_scale) ? s : nan;
        W::Store(block.r + t, s);
      }
      W::Store(indices, RoughRoot<T>(x, s * y));
    } else if (kPass == 1) {
      const V w = s * y, near = Floor(Min(W::Load(indices), W::All(kRoughLimit)) + T(0.5));
      const V k = Max(Min(x > near * near * w ? near + 1 : near, u + 1), W::All(1));
      W::Store(indices, k),
          W::Store(job_.k + at.out, __builtin_convertvector(k, typename W::Ints), at.count);
      const auto inside =
          (x >= 0) & (x <= Min(u, W::All(0x1p60))) & (u == Floor(u)) & (k < kRoughLimit);
      W::Store(values, inside ? (w >= T(0x1p-100) ? y : y == 0 ? y : nan) : nan);
    } else {
      const Piece<V> piece = Coefficients<T>(s, u, W::Load(indices));
      W::Store(values, piece.a * x + piece.b * W::Load(values));
    }
  }

  INLINE void Finish(Block<T>& block, int64_t row, int64_t count) {
    const int64_t n = job_.in.n, tol_step = !job_.tol.shared;
    const T *values = block.scratch[0], *tol = job_.tol.Row(row, 1);
    T *rhs = job_.rhs + row, *violation = job_.violation + row, probe = 0;
    int32_t* status = job_.status + row;
    for (int64_t j = 0; j < count; ++j) {
      const T amount = 1 - Sum(values + j * n, n);
      rhs[j] = 1, violation[j] = amount, status[j] = amount > tol[j * tol_step], probe += amount;
    }
    if (Finite(probe) && !job_.deepest) return;
    for (int64_t j = 0; j < count; ++j) {
      if (!Finite(violation[j])) General(row + j);
      if (job_.deepest && status[j] == kViolated) Deepen(row + j, block.scratch[1]);
    }
  }

 private:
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
      const Piece<T> piece = Coefficients<T>(s, u[i], index);
      const bool open = IsOpen(u[i], x[i], w);
      open ? spare += x[i] : sum += piece.a * x[i] + piece.b * y[i];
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
    Record(row, 1 - sum - spare * Coefficients<T>(T(1), L::inf, t).a);
  }

  __attribute__((noinline)) void Deepen(int64_t row, T* values) {
    const int64_t n = job_.in.n;
    const T *u = job_.in.u.Row(row, n), *x = job_.in.p.Row(row, n), *y = job_.in.q.Row(row, n);
    int32_t* indices = job_.k + row * n;
    double squares = 0;
    for (int64_t i = 0; i < n; ++i) {
      const T s = Scale(row, i);
      search_.s()[i] = s, search_.u()[i] = HasCap(u[i]) ? u[i] : L::inf;
      search_.x()[i] = Max(x[i], T(0)), search_.w()[i] = double(s) * Max(y[i], T(0));
      search_.last()[i] = LastIndex(u[i]);
      search_.lowest()[i] = !HasCap(u[i]) && s * y[i] <= 0 ? Index(u[i], x[i], 0) : indices[i];
      const Piece<T> piece = Coefficients<T>(s, u[i], T(indices[i]));
      squares += double(piece.a) * piece.a + double(piece.b) * piece.b;
    }
    search_.Search(16 * L::eps);
    double found = 0;
    for (int64_t i = 0; i < n; ++i) {
      const Piece<T> piece = Coefficients<T>(T(search_.s()[i]), u[i], T(search_.best()[i]));
      values[i] = piece.a * x[i] + piece.b * y[i];
      found += double(piece.a) * piece.a + double(piece.b) * piece.b;
    }
    const T amount = 1 - Sum(values, n);
    if (amount / std::sqrt(found) > job_.violation[row] / std::sqrt(squares))
      job_.violation[row] = amount, std::copy_n(search_.best(), n, indices);
  }

  const SeparateJob<T> job_;
  Deepest search_;
};

template <class T>
void Run(const SeparateJob<T>& job, int64_t begin, int64_t end) {
  Separate<T> kernel(job);
  ByBlocks(kernel, job.in, begin, end);
}
