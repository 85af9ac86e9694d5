// The deepest facet of one row: the search of deepest.py, with lambda = mu^2. It runs in double
// for both dtypes, and splits stretches in two where the array kernel must walk in step.

class Deepest {
 public:
  // Lanes past the row's end hold padding terms: u = 0, with the one index 1.
  explicit Deepest(int64_t n)
      : padded_((n + W::lanes - 1) / W::lanes * W::lanes), memory_(kLevels * padded_, 1.0) {
    std::fill_n(u(), padded_, 0.0);
  }

  // Fill these, call Search, and read `best()`. `last` is each term's largest index.
  double* s() { return Slot(0); }
  double* u() { return Slot(1); }
  double* x() { return Slot(2); }
  double* w() { return Slot(3); }
  double* last() { return Slot(4); }
  double* lowest() { return Slot(kLevels - 1); }
  double* best() { return Slot(5); }

  // `margin` comes off every violation, or rounding alone could make a short facet the deepest.
  INLINE void Search(double margin) {
    side_ = 1 - margin;
    const double *s = Slot(0), *u = Slot(1), *last = Slot(4);
    double* shortest = Slot(kLevels - 2);
    for (int64_t i = 0; i < padded_; i += W::lanes) {
      const V scale = W::Load(s + i), bound = W::Load(u + i), square = scale * scale;
      const V k = Ceil(Sqrt(0.25 + Sqrt(0.0625 + 1 / square)));
      const V end = square * bound * bound * bound * (3 * bound - 2) < 1 ? bound + 1 : bound;
      W::Store(shortest + i, Min(k < bound ? k : end, W::Load(last + i)));
    }
    depth_ = -1;
    Vertex left = Measure(kLevels - 1), right = Measure(kLevels - 2);
    if (!(left.violation > 0 && right.squares > 0)) return;
    // The best lambda lies between these two. Upper bounds on G serve as the ends' gains.
    left.lambda = Max(left.violation / (2 * left.squares), depth_ / (4 * left.violation));
    right.lambda = left.violation / (2 * right.squares);
    if (!(left.lambda < right.lambda)) return;
    left.gain = left.violation;
    right.gain = left.violation - right.lambda * right.squares;

    // `stack[top]` is the right end of the stretch in hand. Its indices sit in slot `level`.
    Vertex stack[kMaxDepth];
    int top = 0;
    stack[0] = right;
    while (top >= 0) {
      const Vertex& end = stack[top];
      if (top + 1 < kMaxDepth && MayHideDeeper(left, end)) {
        const double lambda = std::sqrt(left.lambda) * std::sqrt(end.lambda);
        const int level = kLevels + top;
        if (memory_.size() < size_t(level + 1) * padded_) memory_.resize((level + 4) * padded_);
        IndexAt(lambda, Slot(left.level), Slot(end.level), Slot(level));
        Vertex middle = Measure(level);
        middle.lambda = lambda, middle.gain = middle.violation - lambda * middle.squares;
        stack[++top] = middle;
      } else {
        std::copy_n(Slot(end.level), padded_, Slot(left.level));
        left.lambda = end.lambda, left.gain = end.gain;
        --top;
      }
    }
  }

 private:
  using W = Wide<double>;
  using V = W::V;
  static constexpr int kLevels = 8, kMaxDepth = 72;
  struct Vertex {
    double violation, squares, lambda, gain;
    int level;
  };

  double* Slot(int slot) { return memory_.data() + slot * padded_; }

  INLINE Vertex Measure(int level) {
    const double *s = Slot(0), *u = Slot(1), *x = Slot(2), *w = Slot(3), *k = Slot(level);
    V v = {}, q = {};
    for (int64_t i = 0; i < padded_; i += W::lanes) {
      const Piece<V> piece = Coefficients<double>(W::All(1), W::Load(u + i), W::Load(k + i));
      const V b = piece.b * W::Load(s + i);
      v += piece.a * W::Load(x + i) + piece.b * W::Load(w + i), q += piece.a * piece.a + b * b;
    }
    const Vertex vertex{side_ - W::Total(v), W::Total(q), 0, 0, level};
    const double depth = Max(vertex.violation, 0.0) * vertex.violation / vertex.squares;
    if (depth > depth_) depth_ = depth, std::copy_n(k, padded_, best());
    return vertex;
  }

  INLINE bool MayHideDeeper(const Vertex& left, const Vertex& right) {
    const double run = right.lambda / left.lambda - 1, drop = left.gain - right.gain;
    if (!(run > 1e-14 && left.gain > 0)) return false;
    const double peak = drop > 0 ? std::clamp(left.gain / (2 * drop) - 1 / (2 * run), 0.0, 1.0) : 1;
    const double lambda = left.lambda + peak * (right.lambda - left.lambda);
    const double bound = 4 * lambda * (left.gain - peak * drop);
    if (bound <= depth_ * (1 + 4e-15) && Finite(drop)) return false;
    const double *one = Slot(left.level), *other = Slot(right.level);
    V apart = {};
    for (int64_t i = 0; i < padded_; i += W::lanes) {
      const V gap = W::Load(one + i) - W::Load(other + i);
      apart += Max(gap, -gap);
    }
    return W::Total(apart) > 1;
  }

  INLINE void IndexAt(double lambda, const double* one, const double* other, double* out) {
    for (int64_t i = 0; i < padded_; i += W::lanes) {
      const V s = W::Load(Slot(0) + i), u = W::Load(Slot(1) + i);
      const V x = W::Load(Slot(2) + i), w = W::Load(Slot(3) + i);
      V low = Min(W::Load(one + i), W::Load(other + i));
      V high = Max(W::Load(one + i), W::Load(other + i));
      while (W::Total(high - low) > 0) {
        const V k = Floor((low + high) * 0.5), square = k * k;
        const V growth = k == u ? 3 * square - 2 * k : square - 0.5;
        const V saved = (x - square * w) * (k == u ? 2 * k - 1 : 4 * square - 1);
        const V change =
            saved + lambda * (1 - s * s * square * growth) * (k == u ? W::All(1) : 4 * k);
        low = change > 0 ? Min(k + 1, high) : low, high = change > 0 ? high : k;
      }
      W::Store(out + i, low);
    }
  }

  const int64_t padded_;
  std::vector<double> memory_;
  double side_ = 1, depth_ = 0;  // the latter squared
};
