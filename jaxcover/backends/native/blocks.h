// The block layout that keeps the lanes full, and the walk over a batch.

// Short rows would waste lanes, so the kernels run flat over a block of whole rows that fits
// in the L1 cache. This holds the block's inputs term by term, and scratch space.
template <class T>
class Block {
  using W = Wide<T>;

 public:
  explicit Block(const Rows<T>& in)
      : height(std::min(Height(in.n), in.count)),
        in_(in),
        stride_((height * in.n / W::lanes + 5) * W::lanes),
        memory_(kSlots * stride_ + W::lanes),
        base_(memory_.data() +
              (-reinterpret_cast<uintptr_t>(memory_.data()) % VECTOR_BYTES) / sizeof(T)) {
    const Operand<T>* operands[] = {&in.u, &in.delta, &in.p, &in.q};
    for (int i = 0; i < 4; ++i)
      for (int64_t j = 0; operands[i]->data && operands[i]->shared && j < height; ++j)
        std::copy_n(operands[i]->data, in.n, Slot(i) + j * in.n);
    r = Slot(4);
    roots = reinterpret_cast<float*>(Slot(5));
    for (int i = 0; i < 3; ++i) scratch[i] = Slot(6 + i);
  }

  // Point at `count` rows from `row` on. `r` gets r or 1 / r, and NaN where r is unusable.
  INLINE void MoveTo(int64_t row, int64_t count, bool invert) {
    const int64_t n = in_.n;
    first = row * n;
    terms = count * n;
    u = Terms(0, in_.u), delta = Terms(1, in_.delta), p = Terms(2, in_.p), q = Terms(3, in_.q);
    T *const each = scratch[0], *out = r;
    const T* given = in_.r.Row(row, 1);
    for (int64_t j = 0; j < count; j += W::lanes) {
      const auto v = in_.r.shared            ? W::All(*given)
                     : j + W::lanes <= count ? W::Load(given + j)
                                             : W::Load(given + j, count - j);
      const auto usable = (v >= 1 / Limits<T>::max_scale) & (v <= Limits<T>::max_scale);
      W::Store(each + j, usable ? (invert ? 1 / v : v) : W::All(Limits<T>::nan));
    }
    for (int64_t j = 0; j < count; ++j, out += n) {  // ascending, since a row spills into the next
      const auto lanes = W::All(each[j]);
      for (int64_t i = 0; i < n; i += 2 * W::lanes)
        W::Store(out + i, lanes), W::Store(out + i + W::lanes, lanes);
    }
    if (in_.delta.data) Weigh(invert);
  }

  // Call `step(t, count)` for each span of `count <= kLanes` terms from `t` on. It is compiled
  // twice, so that `count` is a constant for all spans but the last.
  template <int64_t kLanes = W::lanes, class Step>
  INLINE void ForEachSpan(Step step) const {
    const int64_t end = terms;
    int64_t t = 0;
    for (; t + kLanes <= end; t += kLanes) step(t, kLanes);
    if (t < end) step(t, end - t);
  }

  // Fill `roots` with `rounded(sqrt(above / below))`, to float's precision. The divider is the
  // bottleneck, and is four times faster so. `ratio(t, count)` gives `above` and `below`.
  template <class Ratio, class Rounded>
  INLINE void TakeRoots(Ratio ratio, Rounded rounded) const {
    using F = Wide<float>;
    float* const out = roots;
    ForEachSpan<F::lanes>([=](int64_t t, int64_t count) INLINED {
      const auto [above, below] = ratio(t, std::min(count, W::lanes));
      if constexpr (sizeof(T) == sizeof(float)) {
        F::Store(out + t, rounded(Sqrt(above / below)));
      } else {
        const auto [above2, below2] = ratio(t + W::lanes, std::max<int64_t>(count - W::lanes, 0));
        F::Store(out + t, rounded(Sqrt(Narrow(above, above2) / Narrow(below, below2))));
      }
    });
  }

  static constexpr int64_t kTerms = 256;  // in a block, unless one row has more
  const int64_t height;
  int64_t first, terms;  // the block's place in the batch, and its length
  const T *u, *delta, *p, *q;
  T *r, *scratch[3];
  float* roots;

 private:
  static constexpr int64_t kSlots = 9;
  static int64_t Height(int64_t n) {  // whole vectors where the rows are short
    const int64_t rows = std::max<int64_t>(kTerms / n, 1), lanes = Wide<float>::lanes;
    return rows < lanes ? rows : rows / lanes * lanes;
  }
  T* Slot(int slot) { return base_ + slot * stride_; }
  const T* Terms(int slot, const Operand<T>& operand) {
    return operand.shared ? Slot(slot) : operand.data + first;
  }

  // Turn `r` into delta / r or r / delta, and NaN where either is unusable.
  INLINE void Weigh(bool invert) {
    ForEachSpan([&](int64_t t, int64_t count) INLINED {
      const auto weight = W::Load(delta + t, count);
      const auto v = invert ? W::Load(r + t) * weight : W::Load(r + t) / weight;
      const auto usable = (Min(weight, v) >= 1 / Limits<T>::max_scale) &
                          (Max(weight, v) <= Limits<T>::max_scale);
      W::Store(r + t, usable ? v : W::All(Limits<T>::nan));
    });
  }

  const Rows<T>& in_;
  const int64_t stride_;
  std::vector<T> memory_;
  T* const base_;  // aligned, so that no load straddles two cache lines
};

// Run a kernel over the shares that this thread can claim, block by block.
template <class Kernel, class Job>
INLINE void ByBlocks(const Job& job, Shares& shares, int64_t thread) {
  Share share;
  if (!shares.Claim(thread, share)) return;
  try {
    Kernel kernel(job);
    Block block(job.in);
    do {
      for (int64_t row = share.begin; row < share.end; row += block.height) {
        const int64_t count = std::min(block.height, share.end - row);
        block.MoveTo(row, count, Kernel::kInvert);
        kernel.Run(block, row, count);
      }
      shares.Finish(share);
    } while (shares.Claim(thread, share));
  } catch (const std::bad_alloc&) {
    shares.failed = true;
    do shares.Finish(share);
    while (shares.Claim(thread, share));
  }
}
