// minimize.py in one pass over memory.

template <class T>
class Minimize {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;

 public:
  static constexpr bool kInvert = false;
  static constexpr int kPasses = 3;
  explicit Minimize(const MinimizeJob<T>& job) : job_(job) {}

  // Plain terms: good data of moderate size, and a minimum to attain. Others cost NaN.
  template <int kPass>
  INLINE void Terms(Block<T>& block, At at) const {
    const auto [t, out, count, weighted] = at;
    const V u = W::Load(block.u + t, count), c = W::Load(block.p + t, count),
            d = W::Load(block.q + t, count);
    const V zero = {}, nan = W::All(L::nan), rest = c < 0 ? u : zero;
    T* indices = block.scratch[2] + t;
    V need = W::Load(block.r + t);
    if (kPass == 0) {
      if (weighted) {
        const V delta = W::Load(block.delta + t, count);
        need /= delta;
        need = (Min(delta, need) >= 1 / L::max_scale) & (Max(delta, need) <= L::max_scale) ? need
                                                                                           : nan;
        W::Store(block.r + t, need);
      }
      W::Store(indices, RoughRoot<T>(d * need, Max(c, -c)));
      W::Store(job_.y + out, zero, count);
    } else if (kPass == 1) {
      const V price = d * need, near = Floor(W::Load(indices));
      const V best = near * (near + 1) * c < price ? near + 1 : near;
      const V k = Max(c > 0 ? Min(best, u) : u, W::All(1));
      const V cost = c > 0 ? ((c >= T(0x1p-60)) & (c <= T(0x1p60)) ? zero : nan) : c * u;
      const auto plain =
          (d >= 0) & (price <= T(0x1p60)) & (k < kRoughLimit) & (u >= 0) & (u == Floor(u));
      W::Store(indices, k), W::Store(block.scratch[0] + t, plain ? cost : nan);
    } else {
      const V k = W::Load(indices);
      W::Store(block.scratch[1] + t, u > 0 ? c * (k - rest) + d * need / k : W::All(L::inf));
      W::Store(job_.x + out, rest, count);
    }
  }

  INLINE void Finish(Block<T>& block, int64_t row, int64_t count) const {
    const int64_t n = job_.in.n;
    const T *base = block.scratch[0], *extra = block.scratch[1], *k = block.scratch[2],
            *need = block.r;
    int64_t places[Block<T>::kTerms];  // found first, so that no row waits for the one before
    for (int64_t j = 0; j < count; ++j) places[j] = ArgMin(extra + j * n, n);
    for (int64_t j = 0; j < count; ++j) {
      const int64_t t = j * n + places[j];
      const T value = Sum(base + j * n, n) + extra[t];
      Finite(value) ? Activate(row + j, places[j], k[t], need[t], value, kOptimal)
                    : General(row + j);
    }
  }

 private:
  typedef T Four __attribute__((vector_size(4 * sizeof(T))));
  static INLINE T Least(Four f) { return Min(Min(f[0], f[2]), Min(f[1], f[3])); }

  // The first place of the least value. Some place in the row, if it has a NaN.
  static INLINE int64_t ArgMin(const T* v, int64_t n) {
    if (n < 4 || n > kRoughLimit) return std::min_element(v, v + n) - v;
    const Four last = W::template Load<Four>(v + n - 4, 4);
    Four low = last, place = {0, 1, 2, 3};
    for (int64_t i = 0; i + 4 < n; i += 4) low = Min(W::template Load<Four>(v + i, 4), low);
    const T lowest = Least(low);
    const Four none = T(n - 1) - Four{};
    Four first = last == lowest ? place + T(n - 4) : none;
    for (int64_t i = 0; i + 4 < n; i += 4, place += 4)
      first = Min(W::template Load<Four>(v + i, 4) == lowest ? place : none, first);
    return int64_t(Least(first));
  }

  INLINE void Activate(int64_t row, int64_t i, T k, T need, T value, Status status) const {
    job_.x[row * job_.in.n + i] = k;
    job_.y[row * job_.in.n + i] = Max(need / k * L::up_y, 2 * L::tiny);
    job_.value[row] = value, job_.status[row] = status;
  }

  INLINE void Fail(int64_t row, Status status, T value) const {
    job_.status[row] = status, job_.value[row] = value;
    std::fill_n(job_.x + row * job_.in.n, job_.in.n, T(0));
  }

  __attribute__((noinline)) void General(int64_t row) const {
    const Rows<T>& in = job_.in;
    const T r = *in.r.Row(row, 1), *u = in.u.Row(row, in.n), *c = in.p.Row(row, in.n),
            *d = in.q.Row(row, in.n);
    struct {
      int64_t i;
      T rank, k, need;
    } best{0, L::inf, 0, 0};
    bool sound = InRange(r), falls = false;
    T base = 0;
    for (int64_t i = 0; i < in.n; ++i) {
      const T delta = in.delta.data ? in.delta.Row(row, in.n)[i] : 1, need = r / delta;
      const bool endless = u[i] == L::inf;
      sound &= InRange(delta) && InRange(need) && Whole(u[i]) && Finite(c[i]) && Finite(d[i]);
      falls |= d[i] < 0 || (c[i] < 0 && endless);
      const T rest = c[i] < 0 ? u[i] : 0;
      const T root = std::sqrt(need) * std::sqrt(d[i]) / std::sqrt(c[i]);
      const T near = std::floor(Min(root, L::huge));
      T k = near * c[i] * (near + 1) < need * d[i] ? near + 1 : near;
      k = Max(Min(c[i] > 0 ? k : !endless ? u[i] : d[i] > 0 ? L::max_index : 1, u[i]), T(1));
      const T extra = Min(c[i] * (k - rest) + d[i] * (need / k), L::huge);
      const T rank = c[i] <= 0 && d[i] == 0 ? -2 : endless && c[i] == 0 ? -1 : extra;
      if (u[i] > 0 && rank < best.rank) best = {i, rank, k, need};
      base += c[i] * rest;
    }
    if (!sound) return Fail(row, kInvalid, L::nan);
    if (best.rank == L::inf) return Fail(row, kInfeasible, L::inf);
    if (falls) return Fail(row, kUnbounded, -L::inf);
    const T value = base + Max(best.rank, T(0));
    if (!Finite(value) || best.rank == L::huge) return Fail(row, kInvalid, L::nan);
    Activate(row, best.i, best.k, best.need, value, best.rank == -1 ? kNotAttained : kOptimal);
  }

  const MinimizeJob<T> job_;
};

template <class T>
void Run(const MinimizeJob<T>& job, int64_t begin, int64_t end) {
  Minimize<T> kernel(job);
  ByBlocks(kernel, job.in, begin, end);
}
