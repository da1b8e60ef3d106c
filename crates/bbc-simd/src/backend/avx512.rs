//! AVX-512 with byte permutes and dot products: Ice Lake, Zen 4 and later.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use bytemuck::cast;
use pulp::x86::V4;

use super::lanes::{LANE_NUMBERS, common_lines, prefetch_line, store};
use super::{LANES, LINE, Lanes};

type Floats = __m512;
type Ints = __m512i;

pulp::simd_type! {
    pub(crate) struct Features {
        avx512f: "avx512f",
        avx512bw: "avx512bw",
        avx512dq: "avx512dq",
        avx512vl: "avx512vl",
        avx512vbmi: "avx512vbmi",
        avx512vnni: "avx512vnni",
        bmi1: "bmi1",
        bmi2: "bmi2",
        popcnt: "popcnt",
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512(V4, Features);

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        Some(Self(V4::try_new()?, Features::try_new()?))
    }
}

impl Lanes for Avx512 {
    type Pulp = V4;
    type Floats = Floats;
    type Ints = Ints;

    const WIDE: bool = true;

    fn name(self) -> &'static str {
        "avx512"
    }

    #[inline(always)]
    fn enter<R>(self, kernel: impl FnOnce() -> R) -> R {
        self.1.vectorize(kernel)
    }

    #[inline(always)]
    fn pulp(self) -> V4 {
        self.0
    }

    #[inline(always)]
    fn load_f16(self, bytes: &[u8; 2 * LANES]) -> Floats {
        with_token! { _mm512_cvtph_ps(cast(*bytes)) }
    }

    #[inline(always)]
    fn load_u8(self, bytes: &[u8; LANES]) -> Floats {
        with_token! { _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(cast(*bytes))) }
    }

    #[inline(always)]
    fn load_bf16_pairs(self, bytes: &[u8; LINE]) -> (Floats, Floats) {
        with_token! {
            let pairs = cast(*bytes);
            (cast(_mm512_slli_epi32::<16>(pairs)), cast(_mm512_and_si512(pairs, _mm512_set1_epi32(!0xffff))))
        }
    }

    #[inline(always)]
    fn count_from(self, first: u32) -> Floats {
        with_token! { cast(_mm512_add_epi32(_mm512_set1_epi32(first as i32), cast(LANE_NUMBERS))) }
    }

    #[inline(always)]
    fn to_floats(self, values: Ints) -> Floats {
        with_token! { _mm512_cvtepi32_ps(values) }
    }

    #[inline(always)]
    fn round_to_bytes(self, values: Floats) -> [i8; LANES] {
        with_token! { cast(_mm512_cvtepi32_epi8(_mm512_cvtps_epi32(values))) }
    }

    #[inline(always)]
    fn at_most(self, a: Floats, b: Floats) -> u16 {
        with_token! { _mm512_cmp_ps_mask::<_CMP_LE_OQ>(a, b) }
    }

    #[inline(always)]
    fn compress(self, mask: u16, values: Floats, out: &mut [MaybeUninit<f32>; LANES]) {
        store::<LANES>(with_token! { cast(_mm512_maskz_compress_ps(mask, values)) }, out, 0);
    }

    /// Each step halves two vectors into one.
    #[inline(always)]
    fn sum_four(self, [a, b, c, d]: [Floats; 4]) -> [f32; 4] {
        with_token! {
            let ab = _mm512_add_ps(_mm512_shuffle_f32x4::<0x44>(a, b), _mm512_shuffle_f32x4::<0xee>(a, b));
            let cd = _mm512_add_ps(_mm512_shuffle_f32x4::<0x44>(c, d), _mm512_shuffle_f32x4::<0xee>(c, d));
            let fours = _mm512_add_ps(_mm512_shuffle_f32x4::<0x88>(ab, cd), _mm512_shuffle_f32x4::<0xdd>(ab, cd));
            let twos = _mm512_add_ps(fours, _mm512_permute_ps::<0x4e>(fours));
            let ones = _mm512_add_ps(twos, _mm512_permute_ps::<0xb1>(twos));
            cast(_mm512_castps512_ps128(_mm512_permutexvar_ps(_mm512_set4_epi32(12, 8, 4, 0), ones)))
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
            let (codes, nibble) = (cast(*codes), _mm512_set1_epi8(15));
            let sums = _mm512_dpbusd_epi32(sums, _mm512_and_si512(codes, nibble), cast(*low));
            _mm512_dpbusd_epi32(sums, _mm512_and_si512(_mm512_srli_epi16::<4>(codes), nibble), cast(*high))
        }
    }

    /// One permute brings each row's four bytes into its lane. Another looks all 64 nibbles up in four
    /// tables at once, and a dot product with ones sums them straight into 32 bits.
    #[inline(always)]
    fn sum_lookups<const N: usize>(
        self,
        codes: &[[u8; LINE]],
        luts: [&[[[u8; LINE]; 2]]; N],
        ahead: isize,
    ) -> [Self::Ints; N] {
        with_token! {
            const KEEP_AND_MERGE: i32 = 0xea; // (a & b) | c
            let (nibble, ones) = (_mm512_set1_epi8(15), _mm512_set1_epi8(1));
            let column_starts = _mm512_set1_epi32(0x3020_1000);
            let mut sums = [self.zero_ints(); N];
            for at in 0..common_lines(codes, &luts) {
                prefetch_line(codes[at].as_ptr().wrapping_offset(ahead));
                let by_row = _mm512_permutexvar_epi8(cast(BY_ROW), cast(codes[at]));
                let shifted = _mm512_srli_epi16::<4>(by_row);
                let low = _mm512_ternarylogic_epi32::<KEEP_AND_MERGE>(by_row, nibble, column_starts);
                let high = _mm512_ternarylogic_epi32::<KEEP_AND_MERGE>(shifted, nibble, column_starts);
                for (sum, lut) in sums.iter_mut().zip(&luts) {
                    let low = _mm512_permutexvar_epi8(low, cast(lut[at][0]));
                    let high = _mm512_permutexvar_epi8(high, cast(lut[at][1]));
                    *sum = _mm512_dpbusd_epi32(*sum, _mm512_avg_epu8(low, high), ones);
                }
            }
            sums
        }
    }

    #[inline(always)]
    fn add_quad_dots(self, sums: Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Ints {
        with_token! { _mm512_dpbusd_epi32(sums, cast(*quads), _mm512_set1_epi32(cast(quad))) }
    }

    #[inline(always)]
    fn add_level_dots(self, sums: Self::Ints, quads: &[i8; LINE], levels: [u8; 4]) -> Self::Ints {
        with_token! { _mm512_dpbusd_epi32(sums, _mm512_set1_epi32(cast(levels)), cast(*quads)) }
    }
}

/// Transposes 4 columns of 16 rows into 16 rows of 4 bytes.
const BY_ROW: [u8; LINE] = {
    let mut order = [0; LINE];
    let mut at = 0;
    while at < LINE {
        order[at] = (at % 4 * LANES + at / 4) as u8;
        at += 1;
    }
    order
};
