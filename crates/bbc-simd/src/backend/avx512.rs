//! AVX-512 with byte permutes and dot products: Ice Lake, Zen 4 and later.

use std::arch::x86_64::*;

use bytemuck::cast;
use pulp::x86::V4;

use super::lanes::LANE_NUMBERS;
use super::{LANES, LINE, Lanes};
use crate::gather::prefetch_line;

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
    fn at_most(self, a: Floats, b: Floats) -> u16 {
        with_token! { _mm512_cmp_ps_mask::<_CMP_LE_OQ>(a, b) }
    }

    #[inline(always)]
    fn compress(self, mask: u16, values: Floats) -> [f32; LANES] {
        with_token! { cast(_mm512_maskz_compress_ps(mask, values)) }
    }

    /// One permute brings each row's four bytes into its lane. Another looks all 64 nibbles up in four
    /// tables at once, and a dot product with ones sums them straight into 32 bits.
    #[inline(always)]
    fn sum_lookups(self, codes: &[[u8; LINE]], lut: &[[[u8; LINE]; 2]], ahead: isize) -> Ints {
        with_token! {
            const KEEP_AND_MERGE: i32 = 0xea; // (a & b) | c
            let (nibble, ones) = (_mm512_set1_epi8(15), _mm512_set1_epi8(1));
            let column_starts = _mm512_set1_epi32(0x3020_1000);
            let (mut low_sums, mut high_sums) = (self.zero_ints(), self.zero_ints());
            for (line, [low_lut, high_lut]) in codes.iter().zip(lut) {
                prefetch_line(line.as_ptr().wrapping_offset(ahead));
                let by_row = _mm512_permutexvar_epi8(cast(BY_ROW), cast(*line));
                let shifted = _mm512_srli_epi16::<4>(by_row);
                let low = _mm512_ternarylogic_epi32::<KEEP_AND_MERGE>(by_row, nibble, column_starts);
                let high = _mm512_ternarylogic_epi32::<KEEP_AND_MERGE>(shifted, nibble, column_starts);
                let low = _mm512_permutexvar_epi8(low, cast(*low_lut));
                let high = _mm512_permutexvar_epi8(high, cast(*high_lut));
                low_sums = _mm512_dpbusd_epi32(low_sums, low, ones);
                high_sums = _mm512_dpbusd_epi32(high_sums, high, ones);
            }
            _mm512_add_epi32(low_sums, high_sums)
        }
    }

    #[inline(always)]
    fn nibble_dot(self, codes: &[[u8; 32]], low: &[[i8; 32]], high: &[[i8; 32]]) -> i32 {
        with_token! {
            let ((code_lines, code_rest), (low_lines, low_rest), (high_lines, high_rest)) =
                (codes.as_chunks::<2>(), low.as_chunks::<2>(), high.as_chunks::<2>());
            let mut sums = self.zero_ints();
            for ((codes, low), high) in code_lines.iter().zip(low_lines).zip(high_lines) {
                sums = add_nibble_dots(sums, cast(*codes), cast(*low), cast(*high));
            }
            if let ([codes], [low], [high]) = (code_rest, low_rest, high_rest) {
                let (codes, low, high) = ([*codes, [0; 32]], [*low, [0; 32]], [*high, [0; 32]]);
                sums = add_nibble_dots(sums, cast(codes), cast(low), cast(high));
            }
            _mm512_reduce_add_epi32(sums)
        }
    }

    #[inline(always)]
    fn add_quad_dots(self, sums: Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Ints {
        with_token! { _mm512_dpbusd_epi32(sums, cast(*quads), _mm512_set1_epi32(cast(quad))) }
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn add_nibble_dots(sums: Ints, codes: Ints, low: Ints, high: Ints) -> Ints {
    let nibble = _mm512_set1_epi8(15);
    let sums = _mm512_dpbusd_epi32(sums, _mm512_and_si512(codes, nibble), low);
    _mm512_dpbusd_epi32(sums, _mm512_and_si512(_mm512_srli_epi16::<4>(codes), nibble), high)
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
