//! NEON, with or without the dot-product extension. A vector is four registers.

use std::arch::aarch64::*;
use std::arch::asm;
use std::mem::MaybeUninit;

use bytemuck::cast;
use pulp::aarch64;

use super::lanes::{LANE_NUMBERS, LINES_PER_FLUSH, common_lines, compress_orders, prefetch_line, store};
use super::{LANES, LINE, Lanes};

type Floats = [float32x4_t; 4];
type Ints = [int32x4_t; 4];

static COMPRESS_ORDERS: [[u8; 16]; 16] = compress_orders(4);

/// Evaluates `$body` for each of the four registers.
macro_rules! each {
    (|$i:ident| $body:expr) => {
        [
            {
                let $i = 0;
                $body
            },
            {
                let $i = 1;
                $body
            },
            {
                let $i = 2;
                $body
            },
            {
                let $i = 3;
                $body
            },
        ]
    };
}

pulp::simd_type! {
    pub(crate) struct DotProducts {
        dotprod: "dotprod",
    }
}

/// It holds the second token if `DOT`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Neon<const DOT: bool>(aarch64::Neon, Option<DotProducts>);

impl<const DOT: bool> Neon<DOT> {
    pub(super) fn detect() -> Option<Self> {
        Some(Self(aarch64::Neon::try_new()?, if DOT { Some(DotProducts::try_new()?) } else { None }))
    }

    /// Adds to each lane the dot product of its four bytes of `a` and of `b`.
    #[inline(always)]
    fn add_dots(self, sums: int32x4_t, a: int8x16_t, b: int8x16_t) -> int32x4_t {
        with_token! {
            if DOT {
                return sdot(sums, a, b);
            }
            let (low, high) = (vmull_s8(vget_low_s8(a), vget_low_s8(b)), vmull_high_s8(a, b));
            vaddq_s32(sums, vpaddq_s32(vpaddlq_s16(low), vpaddlq_s16(high)))
        }
    }
}

#[inline]
#[target_feature(enable = "dotprod")]
fn sdot(mut sums: int32x4_t, a: int8x16_t, b: int8x16_t) -> int32x4_t {
    // SAFETY: the instruction touches only its registers, and this function requires its feature.
    unsafe {
        asm!(
            "sdot {0:v}.4s, {1:v}.16b, {2:v}.16b",
            inout(vreg) sums, in(vreg) a, in(vreg) b,
            options(pure, nomem, nostack),
        );
    }
    sums
}

impl<const DOT: bool> Lanes for Neon<DOT> {
    type Pulp = aarch64::Neon;
    type Floats = Floats;
    type Ints = Ints;

    fn name(self) -> &'static str {
        "neon"
    }

    #[inline(always)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        match self.1 {
            Some(dot_products) if DOT => dot_products.vectorize(kernel),
            _ => kernel(),
        }
    }

    #[inline(always)]
    fn pulp(self) -> aarch64::Neon {
        self.0
    }

    #[inline(always)]
    fn load_f16(self, bytes: &[u8; 2 * LANES]) -> Floats {
        with_token! {
            let quarters: [uint16x4_t; 4] = cast(*bytes);
            each!(|i| {
                let widened: float32x4_t;
                asm!("fcvtl {0:v}.4s, {1:v}.4h", out(vreg) widened, in(vreg) quarters[i], options(pure, nomem, nostack));
                widened
            })
        }
    }

    #[inline(always)]
    fn load_u8(self, bytes: &[u8; LANES]) -> Floats {
        with_token! {
            let bytes: uint8x16_t = cast(*bytes);
            self.to_floats(cast(widen([vmovl_u8(vget_low_u8(bytes)), vmovl_high_u8(bytes)])))
        }
    }

    #[inline(always)]
    fn load_bf16_pairs(self, bytes: &[u8; LINE]) -> (Floats, Floats) {
        with_token! {
            let (pairs, high): (Ints, _) = (cast(*bytes), vdupq_n_s32(!0xffff));
            (cast(each!(|i| vshlq_n_s32::<16>(pairs[i]))), cast(each!(|i| vandq_s32(pairs[i], high))))
        }
    }

    #[inline(always)]
    fn count_from(self, first: u32) -> Floats {
        with_token! {
            let numbers: Ints = cast(LANE_NUMBERS);
            cast(each!(|i| vaddq_s32(vdupq_n_s32(first as i32), numbers[i])))
        }
    }

    #[inline(always)]
    fn to_floats(self, values: Ints) -> Floats {
        with_token! { each!(|i| vcvtq_f32_s32(values[i])) }
    }

    #[inline(always)]
    fn round_to_bytes(self, values: Floats) -> [i8; LANES] {
        with_token! {
            let [a, b, c, d] = each!(|i| vmovn_s32(vcvtnq_s32_f32(values[i])));
            cast([vmovn_s16(vcombine_s16(a, b)), vmovn_s16(vcombine_s16(c, d))])
        }
    }

    /// NEON's own minimum, which `pulp` uses, passes a NaN on.
    #[inline(always)]
    fn min(self, a: Floats, b: Floats) -> Floats {
        with_token! { each!(|i| vbslq_f32(vcltq_f32(a[i], b[i]), a[i], b[i])) }
    }

    #[inline(always)]
    fn at_most(self, a: Floats, b: Floats) -> u16 {
        with_token! {
            let bits: [uint32x4_t; 4] = cast(LANE_NUMBERS.map(|lane| 1_u32 << lane));
            let set = each!(|i| vandq_u32(vcleq_f32(a[i], b[i]), bits[i]));
            vaddvq_u32(vorrq_u32(vorrq_u32(set[0], set[1]), vorrq_u32(set[2], set[3]))) as u16
        }
    }

    #[inline(always)]
    fn compress(self, mask: u16, values: Floats, out: &mut [MaybeUninit<f32>; LANES]) {
        let mut count = 0;
        for (i, quarter) in values.into_iter().enumerate() {
            let lanes = usize::from(mask >> (4 * i) & 15);
            store::<4>(
                with_token! { cast(vqtbl1q_u8(cast(quarter), cast(COMPRESS_ORDERS[lanes]))) },
                out,
                count,
            );
            count += lanes.count_ones() as usize;
        }
    }

    /// Neighbouring lanes are added first, which rounds otherwise than `pulp`'s order.
    #[inline(always)]
    fn sum(self, values: Floats) -> f32 {
        self.sum_four([values; 4])[0]
    }

    /// Each step halves two registers into one.
    #[inline(always)]
    fn sum_four(self, values: [Floats; 4]) -> [f32; 4] {
        with_token! {
            let [a, b, c, d] = each!(|i| {
                vaddq_f32(vaddq_f32(values[i][0], values[i][1]), vaddq_f32(values[i][2], values[i][3]))
            });
            cast(vpaddq_f32(vpaddq_f32(a, b), vpaddq_f32(c, d)))
        }
    }

    #[inline(always)]
    fn add_nibble_dots(
        self,
        sums: Self::Ints,
        codes: &[u8; LINE],
        low: &[i8; LINE],
        high: &[i8; LINE],
    ) -> Self::Ints {
        with_token! {
            let codes: [uint8x16_t; 4] = cast(*codes);
            let [low, high]: [[int8x16_t; 4]; 2] = [cast(*low), cast(*high)];
            each!(|i| {
                let sums = self.add_dots(sums[i], cast(vandq_u8(codes[i], vdupq_n_u8(15))), low[i]);
                self.add_dots(sums, cast(vshrq_n_u8::<4>(codes[i])), high[i])
            })
        }
    }

    #[inline(always)]
    fn sum_lookups<const N: usize>(
        self,
        codes: &[[u8; LINE]],
        luts: [&[[[u8; LINE]; 2]]; N],
        ahead: isize,
    ) -> [Self::Ints; N] {
        with_token! {
            let (lines, mut sums) = (common_lines(codes, &luts), [self.zero_ints(); N]);
            for first in (0..lines).step_by(LINES_PER_FLUSH) {
                let mut words = [[vdupq_n_u16(0); 2]; N];
                for at in first..lines.min(first + LINES_PER_FLUSH) {
                    prefetch_line(codes[at].as_ptr().wrapping_offset(ahead));
                    for (i, quarter) in cast::<_, [uint8x16_t; 4]>(codes[at]).into_iter().enumerate() {
                        let (low, high) = (vandq_u8(quarter, vdupq_n_u8(15)), vshrq_n_u8::<4>(quarter));
                        for (words, lut) in words.iter_mut().zip(&luts) {
                            let [low_lut, high_lut]: [[uint8x16_t; 4]; 2] = cast(lut[at]);
                            let entries = vrhaddq_u8(vqtbl1q_u8(low_lut[i], low), vqtbl1q_u8(high_lut[i], high));
                            *words = [vaddw_u8(words[0], vget_low_u8(entries)), vaddw_high_u8(words[1], entries)];
                        }
                    }
                }
                for (sums, words) in sums.iter_mut().zip(words) {
                    let flushed: Ints = cast(widen(words));
                    *sums = each!(|i| vaddq_s32(sums[i], flushed[i]));
                }
            }
            sums
        }
    }

    #[inline(always)]
    fn add_quad_dots(self, sums: Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Ints {
        with_token! {
            let (quads, quad): ([int8x16_t; 4], _) = (cast(*quads), cast(vdupq_n_s32(cast(quad))));
            each!(|i| self.add_dots(sums[i], quads[i], quad))
        }
    }

    #[inline(always)]
    fn add_level_dots(self, sums: Self::Ints, quads: &[i8; LINE], levels: [u8; 4]) -> Self::Ints {
        // Its product takes both sides as signed.
        self.add_quad_dots(sums, bytemuck::cast_ref(quads), cast(levels))
    }
}

#[inline]
#[target_feature(enable = "neon")]
fn widen([low, high]: [uint16x8_t; 2]) -> [uint32x4_t; 4] {
    [vmovl_u16(vget_low_u16(low)), vmovl_high_u16(low), vmovl_u16(vget_low_u16(high)), vmovl_high_u16(high)]
}
