//! AVX2 with FMA: Haswell, Zen and later. A vector is two registers.

use std::arch::x86_64::*;

use bytemuck::cast;
use pulp::x86::V3;

use super::lanes::{LANE_NUMBERS, LINES_PER_FLUSH, compress_orders};
use super::{LANES, LINE, Lanes};
use crate::gather::prefetch_line;

type Floats = [__m256; 2];
type Ints = [__m256i; 2];

static COMPRESS_ORDERS: [[u8; 8]; 256] = compress_orders(1);

/// Evaluates `$body` for both registers. A closure would not inherit the target features.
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
        ]
    };
}

pulp::simd_type! {
    pub(crate) struct Features {
        avx2: "avx2",
        fma: "fma",
        f16c: "f16c",
        bmi1: "bmi1",
        bmi2: "bmi2",
        popcnt: "popcnt",
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(V3, Features);

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        Some(Self(V3::try_new()?, Features::try_new()?))
    }
}

impl Lanes for Avx2 {
    type Pulp = V3;
    type Floats = Floats;
    type Ints = Ints;

    fn name(self) -> &'static str {
        "avx2"
    }

    #[inline(always)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        self.1.vectorize(kernel)
    }

    #[inline(always)]
    fn pulp(self) -> V3 {
        self.0
    }

    #[inline(always)]
    fn load_f16(self, bytes: &[u8; 2 * LANES]) -> Floats {
        with_token! {
            let halves: [__m128i; 2] = cast(*bytes);
            [_mm256_cvtph_ps(halves[0]), _mm256_cvtph_ps(halves[1])]
        }
    }

    #[inline(always)]
    fn load_u8(self, bytes: &[u8; LANES]) -> Floats {
        with_token! {
            let halves: [i64; 2] = cast(*bytes);
            self.to_floats(each!(|i| _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(halves[i]))))
        }
    }

    #[inline(always)]
    fn load_bf16_pairs(self, bytes: &[u8; LINE]) -> (Floats, Floats) {
        with_token! {
            let (pairs, high): (Ints, _) = (cast(*bytes), _mm256_set1_epi32(!0xffff));
            (cast(each!(|i| _mm256_slli_epi32::<16>(pairs[i]))), cast(each!(|i| _mm256_and_si256(pairs[i], high))))
        }
    }

    #[inline(always)]
    fn count_from(self, first: u32) -> Floats {
        with_token! {
            let numbers: Ints = cast(LANE_NUMBERS);
            cast(each!(|i| _mm256_add_epi32(_mm256_set1_epi32(first as i32), numbers[i])))
        }
    }

    #[inline(always)]
    fn to_floats(self, values: Ints) -> Floats {
        with_token! { each!(|i| _mm256_cvtepi32_ps(values[i])) }
    }

    #[inline(always)]
    fn at_most(self, a: Floats, b: Floats) -> u16 {
        with_token! {
            let [low, high] = each!(|i| _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LE_OQ>(a[i], b[i])));
            (low | high << 8) as u16
        }
    }

    #[inline(always)]
    fn compress(self, mask: u16, values: Floats) -> [f32; LANES] {
        with_token! {
            let masks = mask.to_le_bytes();
            let [low, high]: [[f32; 8]; 2] = cast(each!(|i| {
                let order = _mm_cvtsi64_si128(cast(COMPRESS_ORDERS[usize::from(masks[i])]));
                _mm256_permutevar8x32_ps(values[i], _mm256_cvtepu8_epi32(order))
            }));
            let mut picked = [0.0; LANES];
            picked[..8].copy_from_slice(&low);
            picked[masks[0].count_ones() as usize..][..8].copy_from_slice(&high);
            picked
        }
    }

    /// Sums pairs of rows as 16-bit words, and the odd rows apart, which then separates the even ones.
    #[inline(always)]
    fn sum_lookups(self, codes: &[[u8; LINE]], lut: &[[[u8; LINE]; 2]], ahead: isize) -> Ints {
        with_token! {
            let nibble = _mm256_set1_epi8(15);
            let mut sums = self.zero_ints();
            for (codes, lut) in codes.chunks(LINES_PER_FLUSH).zip(lut.chunks(LINES_PER_FLUSH)) {
                let [mut mixed, mut odd] = self.zero_ints();
                for (line, [low_lut, high_lut]) in codes.iter().zip(lut) {
                    prefetch_line(line.as_ptr().wrapping_offset(ahead));
                    let [line, low_lut, high_lut]: [Ints; 3] = cast([*line, *low_lut, *high_lut]);
                    for i in 0..2 {
                        let low = _mm256_shuffle_epi8(low_lut[i], _mm256_and_si256(line[i], nibble));
                        let shifted = _mm256_srli_epi16::<4>(line[i]);
                        let high = _mm256_shuffle_epi8(high_lut[i], _mm256_and_si256(shifted, nibble));
                        mixed = _mm256_add_epi16(mixed, _mm256_add_epi16(low, high));
                        let upper = _mm256_add_epi16(_mm256_srli_epi16::<8>(low), _mm256_srli_epi16::<8>(high));
                        odd = _mm256_add_epi16(odd, upper);
                    }
                }
                let even = _mm256_sub_epi16(mixed, _mm256_slli_epi16::<8>(odd));
                let by_row = [_mm256_unpacklo_epi16(even, odd), _mm256_unpackhi_epi16(even, odd)];
                sums = each!(|i| {
                    let [left, right]: [__m128i; 2] = cast(by_row[i]);
                    _mm256_add_epi32(sums[i], _mm256_cvtepu16_epi32(_mm_add_epi16(left, right)))
                });
            }
            sums
        }
    }

    #[inline(always)]
    fn nibble_dot(self, codes: &[[u8; 32]], low: &[[i8; 32]], high: &[[i8; 32]]) -> i32 {
        with_token! {
            let (nibble, ones) = (_mm256_set1_epi8(15), _mm256_set1_epi16(1));
            let mut sums = _mm256_setzero_si256();
            for ((codes, low), high) in codes.iter().zip(low).zip(high) {
                let shifted = _mm256_srli_epi16::<4>(cast(*codes));
                let low = _mm256_maddubs_epi16(_mm256_and_si256(cast(*codes), nibble), cast(*low));
                let high = _mm256_maddubs_epi16(_mm256_and_si256(shifted, nibble), cast(*high));
                sums = _mm256_add_epi32(sums, _mm256_madd_epi16(_mm256_add_epi16(low, high), ones));
            }
            cast::<_, [i32; 8]>(sums).iter().sum()
        }
    }

    #[inline(always)]
    fn add_quad_dots(self, sums: Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Ints {
        with_token! {
            let quads: Ints = cast(*quads);
            let (quad, ones) = (_mm256_set1_epi32(cast(quad)), _mm256_set1_epi16(1));
            each!(|i| _mm256_add_epi32(sums[i], _mm256_madd_epi16(_mm256_maddubs_epi16(quads[i], quad), ones)))
        }
    }
}
