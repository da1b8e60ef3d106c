//! The operations that a backend provides. Every vector has 16 lanes, however many registers that takes.
//!
//! Float arithmetic is `pulp`'s, register by register. A backend adds what `pulp` lacks: the byte kernels,
//! widening loads, bit masks and `compress`.
//!
//! A few float operations are our own, since `pulp`'s would change results: NEON's `min`, which must not pass a NaN on,
//! and the `sum` of NEON and of the scalar backend, which add in another order.

use std::mem::MaybeUninit;

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

pub(crate) const LANES: usize = 16;
/// The bytes of a cache line, and of one vector.
pub(crate) const LINE: usize = 64;

type Register<L> = <<L as Lanes>::Pulp as Simd>::f32s;

#[inline(always)]
fn registers<L: Lanes>(values: &L::Floats) -> &[Register<L>] {
    cast_slice(std::slice::from_ref(values))
}

#[inline(always)]
fn registers_mut<L: Lanes>(values: &mut L::Floats) -> &mut [Register<L>] {
    cast_slice_mut(std::slice::from_mut(values))
}

/// Defines a method that applies one of `pulp`'s operations to each register of its arguments.
macro_rules! lane_wise {
    ($(#[$doc:meta])* $name:ident($first:ident $(, $other:ident)*) = $operation:ident) => {
        $(#[$doc])*
        #[inline(always)]
        fn $name(self, mut $first: Self::Floats $(, $other: Self::Floats)*) -> Self::Floats {
            for (at, register) in registers_mut::<Self>(&mut $first).iter_mut().enumerate() {
                *register = self.pulp().$operation(*register $(, registers::<Self>(&$other)[at])*);
            }
            $first
        }
    };
}

/// Defines a method that combines neighbouring registers until one is left, and then its lanes.
macro_rules! reduction {
    ($name:ident = $combine:ident, $reduce:ident) => {
        #[inline(always)]
        fn $name(self, mut values: Self::Floats) -> f32 {
            let registers = registers_mut::<Self>(&mut values);
            for level in (0..registers.len().ilog2()).rev() {
                for at in 0..1 << level {
                    registers[at] = self.pulp().$combine(registers[2 * at], registers[2 * at + 1]);
                }
            }
            self.pulp().$reduce(registers[0])
        }
    };
}

/// A token that proves that the CPU has a backend's instructions.
///
/// Operations take arrays of exactly the size that they touch, so the kernels above them need no `unsafe`.
pub(crate) trait Lanes: Copy {
    /// The token for float arithmetic.
    type Pulp: Simd;
    /// Sixteen `f32`, or any 32-bit values on their way through `compress`.
    type Floats: bytemuck::Pod;
    /// Sixteen `i32`.
    type Ints: bytemuck::Pod;

    /// Whether 16 vectors fit in registers.
    const WIDE: bool = false;

    fn name(self) -> &'static str;
    fn pulp(self) -> Self::Pulp;

    /// Runs `kernel` with the backend's instructions enabled. It must be `#[inline(always)]` to gain from that.
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        kernel()
    }

    #[inline(always)]
    fn load(self, values: &[f32; LANES]) -> Self::Floats {
        self.load_bits(bytemuck::cast_ref(values))
    }

    #[inline(always)]
    fn load_u32(self, values: &[u32; LANES]) -> Self::Floats {
        self.load_bits(bytemuck::cast_ref(values))
    }

    #[inline(always)]
    fn load_bits(self, bytes: &[u8; LINE]) -> Self::Floats {
        bytemuck::cast(*bytes)
    }

    #[inline(always)]
    fn to_array(self, values: Self::Floats) -> [f32; LANES] {
        bytemuck::cast(values)
    }

    #[inline(always)]
    fn zero_ints(self) -> Self::Ints {
        bytemuck::Zeroable::zeroed()
    }

    fn load_f16(self, bytes: &[u8; 2 * LANES]) -> Self::Floats;
    fn load_u8(self, bytes: &[u8; LANES]) -> Self::Floats;
    /// The low and the high bfloat16 of each lane.
    fn load_bf16_pairs(self, bytes: &[u8; LINE]) -> (Self::Floats, Self::Floats);
    /// The bits of `first`, `first + 1` and so on.
    fn count_from(self, first: u32) -> Self::Floats;

    fn to_floats(self, values: Self::Ints) -> Self::Floats;
    /// The nearest whole numbers, the even one of two. The values must lie within ±127.
    fn round_to_bytes(self, values: Self::Floats) -> [i8; LANES];

    #[inline(always)]
    fn splat(self, value: f32) -> Self::Floats {
        let mut values = bytemuck::Zeroable::zeroed();
        for register in registers_mut::<Self>(&mut values) {
            *register = self.pulp().splat_f32s(value);
        }
        values
    }

    lane_wise!(add(a, b) = add_f32s);
    lane_wise!(sub(a, b) = sub_f32s);
    lane_wise!(mul(a, b) = mul_f32s);
    lane_wise!(
        /// `a * b + c`.
        mul_add(a, b, c) = mul_add_e_f32s
    );
    lane_wise!(
        /// The smaller one; `b` where `a` is NaN.
        min(a, b) = min_f32s
    );
    lane_wise!(
        /// The larger one, where neither is NaN.
        max(a, b) = max_f32s
    );
    reduction!(sum = add_f32s, reduce_sum_f32s);
    reduction!(smallest = min_f32s, reduce_min_f32s);

    /// The [`sum`](Self::sum) of each vector, to the bit.
    #[inline(always)]
    fn sum_four(self, [a, b, c, d]: [Self::Floats; 4]) -> [f32; 4] {
        [self.sum(a), self.sum(b), self.sum(c), self.sum(d)]
    }

    /// The sum of each vector.
    #[inline(always)]
    fn sum_four_ints(self, [a, b, c, d]: [Self::Ints; 4]) -> [f32; 4] {
        self.sum_four([self.to_floats(a), self.to_floats(b), self.to_floats(c), self.to_floats(d)])
    }

    /// Bit i is set where `a[i] <= b[i]`.
    fn at_most(self, a: Self::Floats, b: Self::Floats) -> u16;
    /// Writes the lanes that `mask` picks to the front of `out`. It may write other lanes after them.
    fn compress(self, mask: u16, values: Self::Floats, out: &mut [MaybeUninit<f32>; LANES]);

    /// The same for the values of [`count_from`](Self::count_from).
    #[inline(always)]
    fn compress_count(self, mask: u16, first: u32, out: &mut [MaybeUninit<f32>; LANES]) {
        self.compress(mask, self.count_from(first), out);
    }

    /// For each LUT and each of 16 rows, the sum of the entries that its 4-bit codes pick: see `BlockLayout`. The
    /// two entries of a byte are first averaged, rounding up, which halves the sums that need more than 8 bits.
    /// With each line, it prefetches the one `ahead` bytes on: bursts would leave the memory idle between them.
    fn sum_lookups<const N: usize>(
        self,
        codes: &[[u8; LINE]],
        luts: [&[[[u8; LINE]; 2]]; N],
        ahead: isize,
    ) -> [Self::Ints; N];
    /// Adds the dot product of the low nibbles of `codes` with `low`, and that of their high nibbles with `high`, spread over
    /// any of the lanes.
    fn add_nibble_dots(
        self,
        sums: Self::Ints,
        codes: &[u8; LINE],
        low: &[i8; LINE],
        high: &[i8; LINE],
    ) -> Self::Ints;
    /// Adds to lane i the dot product of `quad` with bytes 4i to 4i + 3 of `quads`, which are below 128.
    fn add_quad_dots(self, sums: Self::Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Self::Ints;
    /// The same with the signs on the other side: the `levels` are below 128.
    fn add_level_dots(self, sums: Self::Ints, quads: &[i8; LINE], levels: [u8; 4]) -> Self::Ints;
}

/// The lines that the codes and all LUTs have. A loop up to that needs no checks.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
pub(super) fn common_lines<T>(codes: &[[u8; LINE]], luts: &[&[T]]) -> usize {
    luts.iter().fold(codes.len(), |lines, lut| lines.min(lut.len()))
}

/// Writes `values` into `out`, from `start` on.
#[inline(always)]
pub(super) fn store<const N: usize>(values: [f32; N], out: &mut [MaybeUninit<f32>; LANES], start: usize) {
    out[start..start + N].write_copy_of_slice(&values);
}

/// For each mask, the shuffle that moves its lanes to the front, where a lane has `parts` indices.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const fn compress_orders<const MASKS: usize, const LEN: usize>(
    parts: usize,
) -> [[u8; LEN]; MASKS] {
    let mut orders = [[0; LEN]; MASKS];
    let mut mask = 0;
    while mask < MASKS {
        let (mut from, mut to) = (0, 0);
        while from < LEN {
            if mask >> (from / parts) & 1 == 1 {
                orders[mask][to] = from as u8;
                to += 1;
            }
            from += 1;
        }
        mask += 1;
    }
    orders
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const LANE_NUMBERS: [u32; LANES] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];

/// A row's 4 averages a line, of up to 255 each, fill 16 bits after this many lines.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const LINES_PER_FLUSH: usize = 64;

/// Asks for a cache line, without waiting for it.
#[inline(always)]
pub(crate) fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction, and it neither reads nor faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every aarch64 CPU has the instruction, and it neither reads nor faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(readonly, nostack, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
