// minimize.py in one pass over memory.

template <class T>
class Minimize {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;

 public:
  static constexpr bool kInvert = false;
  explicit Minimize(const MinimizeJob<T>& job) : job_(job) {}

  INLINE void Run(Block<T>& block, int64_t row, int64_t count) const {
    const T *need = block.r, *c = block.p, *d = block.q;
    block.TakeRoots(
        [=](int64_t t, int64_t size) INLINED {
          const V price = W::Load(d + t, size) * W::Load(need + t);
          return Pair<V>{price, Max(W::Load(c + t, size), V{})};
        },
        [](auto root) INLINED { return Floor(Min(root, Wide<float>::All(kRoughLimit))); });
    PlainTerms(block);
    ChooseTerms(block, row, count);
  }

 private:
  // Each term's cost at rest, its best index and what that adds. A term is plain if its data is
  // good and of moderate size, and it has a minimum to attain. Others cost NaN at rest.
  INLINE void PlainTerms(const Block<T>& block) const {
    const T *needs = block.r, *bounds = block.u, *cs = block.p, *ds = block.q;
    const float* roots = block.roots;
    const int64_t next = block.terms;
    T *base = block.scratch[0], *extra = block.scratch[1], *indices = block.scratch[2];
    T *xs = job_.x + block.first, *ys = job_.y + block.first;
    block.ForEachSpan([=](int64_t t, int64_t count) INLINED {
      const V u = W::Load(bounds + t, count), c = W::Load(cs + t, count), d = W::Load(ds + t, count);
      const V zero = {}, one = W::All(1), price = d * W::Load(needs + t), paid = Max(c, zero);
      const V near = W::template Convert<typename W::Floats>(roots + t);
      const V further = MulAdd(near, near, near) * paid < price ? one : zero;
      const V k = Max(Min(near + further, u), one), rest = c < 0 ? u : zero;
      const auto odd = (Min(d, u) < 0) | (u != Floor(u)) | (k >= kRoughLimit) |
                       !(Max(paid, price) <= T(0x1p60)) | ((c > 0) & (c < T(0x1p-60)));
      W::Store(base + t, Spoiled(c * rest, odd));
      W::Store(extra + t, u > 0 ? MulAdd(paid, k, price / k) : W::All(L::inf));
      W::Store(indices + t, k);
      W::Store(xs + t, rest, count), W::Store(ys + t, zero, count);
      __builtin_prefetch(cs + next + t), __builtin_prefetch(ds + next + t);
      __builtin_prefetch(bounds + next + t);
    });
  }

  INLINE void ChooseTerms(const Block<T>& block, int64_t row, int64_t count) const {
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
void Run(const MinimizeJob<T>& job, Shares& shares, int64_t thread) {
  ByBlocks<Minimize<T>>(job, shares, thread);
}
