//! AVX2 with FMA: Haswell, Zen and later. A vector is two registers.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use bytemuck::cast;
use pulp::x86::V3;

use super::lanes::{LANE_NUMBERS, LINES_PER_FLUSH, common_lines, compress_orders, prefetch_line, store};
use super::{LANES, LINE, Lanes};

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

    /// For at most `LINES_PER_FLUSH` lines. It sums pairs of rows as 16-bit words, and the odd rows apart, which then
    /// separates the even ones.
    #[inline(always)]
    fn sum_few_lookups<const N: usize>(
        self,
        codes: &[[u8; LINE]],
        mut luts: [&[[[u8; LINE]; 2]]; N],
        ahead: isize,
    ) -> [Ints; N] {
        for lut in &mut luts {
            *lut = &lut[..codes.len()];
        }
        with_token! {
            let (nibble, mut words) = (_mm256_set1_epi8(15), [self.zero_ints(); N]);
            for at in 0..codes.len() {
                prefetch_line(codes[at].as_ptr().wrapping_offset(ahead));
                for (i, half) in cast::<_, Ints>(codes[at]).into_iter().enumerate() {
                    let low = _mm256_and_si256(half, nibble);
                    let high = _mm256_and_si256(_mm256_srli_epi16::<4>(half), nibble);
                    for ([mixed, odd], lut) in words.iter_mut().zip(&luts) {
                        let [low_lut, high_lut]: [Ints; 2] = cast(lut[at]);
                        let (low, high) = (_mm256_shuffle_epi8(low_lut[i], low), _mm256_shuffle_epi8(high_lut[i], high));
                        let entries = _mm256_avg_epu8(low, high);
                        *mixed = _mm256_add_epi16(*mixed, entries);
                        *odd = _mm256_add_epi16(*odd, _mm256_srli_epi16::<8>(entries));
                    }
                }
            }
            for sums in &mut words {
                let [mixed, odd] = *sums;
                let even = _mm256_sub_epi16(mixed, _mm256_slli_epi16::<8>(odd));
                let by_row = [_mm256_unpacklo_epi16(even, odd), _mm256_unpackhi_epi16(even, odd)];
                *sums = each!(|i| {
                    let [left, right]: [__m128i; 2] = cast(by_row[i]);
                    _mm256_cvtepu16_epi32(_mm_add_epi16(left, right))
                });
            }
            words
        }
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
    fn round_to_bytes(self, values: Floats) -> [i8; LANES] {
        with_token! {
            let [low, high] = each!(|i| _mm256_cvtps_epi32(values[i]));
            let [left, right]: [__m128i; 2] = cast(_mm256_packs_epi32(low, high));
            cast(_mm_shuffle_epi32::<0xd8>(_mm_packs_epi16(left, right)))
        }
    }

    #[inline(always)]
    fn at_most(self, a: Floats, b: Floats) -> u16 {
        with_token! {
            let [low, high] = each!(|i| _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LE_OQ>(a[i], b[i])));
            (low | high << 8) as u16
        }
    }

    #[inline(always)]
    fn compress(self, mask: u16, values: Floats, out: &mut [MaybeUninit<f32>; LANES]) {
        let masks = mask.to_le_bytes();
        let [low, high]: [[f32; 8]; 2] = with_token! {
            cast(each!(|i| {
                let order = _mm_cvtsi64_si128(cast(COMPRESS_ORDERS[usize::from(masks[i])]));
                _mm256_permutevar8x32_ps(values[i], _mm256_cvtepu8_epi32(order))
            }))
        };
        store(low, out, 0);
        store(high, out, masks[0].count_ones() as usize);
    }

    /// The orders are the lanes' numbers already.
    #[inline(always)]
    fn compress_count(self, mask: u16, first: u32, out: &mut [MaybeUninit<f32>; LANES]) {
        let masks = mask.to_le_bytes();
        let [low, high]: [[f32; 8]; 2] = with_token! {
            cast(each!(|i| {
                let order = _mm_cvtsi64_si128(cast(COMPRESS_ORDERS[usize::from(masks[i])]));
                _mm256_add_epi32(_mm256_cvtepu8_epi32(order), _mm256_set1_epi32(first.wrapping_add(8 * i as u32) as i32))
            }))
        };
        store(low, out, 0);
        store(high, out, masks[0].count_ones() as usize);
    }

    /// Integers add in a third of the time, and only the last step crosses the halves of a register.
    #[inline(always)]
    fn sum_four_ints(self, [a, b, c, d]: [Ints; 4]) -> [f32; 4] {
        with_token! {
            let pairs = [[a, b], [c, d]];
            let [ab, cd] = each!(|i| {
                let [x, y] = each!(|j| _mm256_add_epi32(pairs[i][j][0], pairs[i][j][1]));
                _mm256_add_epi32(_mm256_unpacklo_epi32(x, y), _mm256_unpackhi_epi32(x, y))
            });
            let [left, right]: [__m128i; 2] = cast(_mm256_add_epi32(_mm256_unpacklo_epi64(ab, cd), _mm256_unpackhi_epi64(ab, cd)));
            cast(_mm_cvtepi32_ps(_mm_add_epi32(left, right)))
        }
    }

    /// Each step halves two registers into one.
    #[inline(always)]
    fn sum_four(self, [a, b, c, d]: [Floats; 4]) -> [f32; 4] {
        with_token! {
            let pairs = [[a, c], [b, d]];
            let [ac, bd] = each!(|i| {
                let [x, y] = each!(|j| _mm256_add_ps(pairs[i][j][0], pairs[i][j][1]));
                _mm256_add_ps(_mm256_permute2f128_ps::<0x20>(x, y), _mm256_permute2f128_ps::<0x31>(x, y))
            });
            let twos = _mm256_add_ps(_mm256_shuffle_ps::<0x44>(ac, bd), _mm256_shuffle_ps::<0xee>(ac, bd));
            cast(_mm_hadd_ps(_mm256_castps256_ps128(twos), _mm256_extractf128_ps::<1>(twos)))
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
            let (nibble, ones) = (_mm256_set1_epi8(15), _mm256_set1_epi16(1));
            let [codes, low, high]: [Ints; 3] = [cast(*codes), cast(*low), cast(*high)];
            let [left, right] = each!(|i| {
                let low = _mm256_maddubs_epi16(_mm256_and_si256(codes[i], nibble), low[i]);
                let shifted = _mm256_srli_epi16::<4>(codes[i]);
                _mm256_add_epi16(low, _mm256_maddubs_epi16(_mm256_and_si256(shifted, nibble), high[i]))
            });
            // Eight products of at most 15 * 128 fit 16 bits.
            [_mm256_add_epi32(sums[0], _mm256_madd_epi16(_mm256_add_epi16(left, right), ones)), sums[1]]
        }
    }

    #[inline(always)]
    fn sum_lookups<const N: usize>(
        self,
        codes: &[[u8; LINE]],
        luts: [&[[[u8; LINE]; 2]]; N],
        ahead: isize,
    ) -> [Self::Ints; N] {
        let lines = common_lines(codes, &luts);
        if lines <= LINES_PER_FLUSH {
            return self.sum_few_lookups(&codes[..lines], luts, ahead);
        }
        let mut sums = [self.zero_ints(); N];
        for (first, codes) in (0..).step_by(LINES_PER_FLUSH).zip(codes[..lines].chunks(LINES_PER_FLUSH)) {
            for (sums, more) in
                sums.iter_mut().zip(self.sum_few_lookups(codes, luts.map(|lut| &lut[first..]), ahead))
            {
                *sums = with_token! { each!(|i| _mm256_add_epi32(sums[i], more[i])) };
            }
        }
        sums
    }

    #[inline(always)]
    fn add_quad_dots(self, sums: Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Ints {
        with_token! {
            let quads: Ints = cast(*quads);
            let (quad, ones) = (_mm256_set1_epi32(cast(quad)), _mm256_set1_epi16(1));
            each!(|i| _mm256_add_epi32(sums[i], _mm256_madd_epi16(_mm256_maddubs_epi16(quads[i], quad), ones)))
        }
    }

    #[inline(always)]
    fn add_level_dots(self, sums: Self::Ints, quads: &[i8; LINE], levels: [u8; 4]) -> Self::Ints {
        with_token! {
            let quads: Ints = cast(*quads);
            let (levels, ones) = (_mm256_set1_epi32(cast(levels)), _mm256_set1_epi16(1));
            each!(|i| _mm256_add_epi32(sums[i], _mm256_madd_epi16(_mm256_maddubs_epi16(levels, quads[i]), ones)))
        }
    }
}
