//! Plain Rust: the fallback, and the definition of what each operation means.

use std::array::from_fn;
use std::mem::MaybeUninit;

use super::lanes::prefetch_line;
use super::lanes::store;
use super::{LANES, LINE, Lanes};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scalar;

type Floats = [f32; LANES];

impl Lanes for Scalar {
    type Pulp = pulp::Scalar;
    type Floats = Floats;
    type Ints = [i32; LANES];

    fn name(self) -> &'static str {
        "scalar"
    }

    #[inline(always)]
    fn pulp(self) -> pulp::Scalar {
        pulp::Scalar
    }

    #[inline(always)]
    fn load_f16(self, bytes: &[u8; 2 * LANES]) -> Floats {
        bytemuck::cast::<_, [half::f16; LANES]>(*bytes).map(half::f16::to_f32)
    }

    #[inline(always)]
    fn load_u8(self, bytes: &[u8; LANES]) -> Floats {
        bytes.map(f32::from)
    }

    #[inline(always)]
    fn load_bf16_pairs(self, bytes: &[u8; LINE]) -> (Floats, Floats) {
        let pairs: [u32; LANES] = bytemuck::cast(*bytes);
        (pairs.map(|pair| f32::from_bits(pair << 16)), pairs.map(|pair| f32::from_bits(pair & 0xffff_0000)))
    }

    #[inline(always)]
    fn count_from(self, first: u32) -> Floats {
        from_fn(|lane| f32::from_bits(first.wrapping_add(lane as u32)))
    }

    #[inline(always)]
    fn to_floats(self, values: Self::Ints) -> Floats {
        values.map(|value| value as f32)
    }

    #[inline(always)]
    fn round_to_bytes(self, values: Floats) -> [i8; LANES] {
        values.map(|value| value.round_ties_even() as i8)
    }

    /// From left to right, which rounds otherwise than the tree of the other backends.
    #[inline(always)]
    fn sum(self, values: Floats) -> f32 {
        values.iter().sum()
    }

    #[inline(always)]
    fn at_most(self, a: Floats, b: Floats) -> u16 {
        (0..LANES).fold(0, |mask, lane| mask | u16::from(a[lane] <= b[lane]) << lane)
    }

    #[inline(always)]
    fn compress(self, mask: u16, values: Floats, out: &mut [MaybeUninit<f32>; LANES]) {
        let mut count = 0;
        for (lane, value) in values.into_iter().enumerate() {
            store([value], out, count);
            count += usize::from(mask >> lane & 1);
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
        let product = |at: usize| {
            i32::from(codes[at] & 15) * i32::from(low[at]) + i32::from(codes[at] >> 4) * i32::from(high[at])
        };
        from_fn(|lane| sums[lane] + (4 * lane..4 * lane + 4).map(product).sum::<i32>())
    }

    #[inline(always)]
    fn sum_lookups<const N: usize>(
        self,
        codes: &[[u8; LINE]],
        luts: [&[[[u8; LINE]; 2]]; N],
        ahead: isize,
    ) -> [Self::Ints; N] {
        luts.map(|lut| {
            let mut sums = [0; LANES];
            for (line, [low, high]) in codes.iter().zip(lut) {
                prefetch_line(line.as_ptr().wrapping_offset(ahead));
                for (at, &code) in line.iter().enumerate() {
                    let column = at / LANES * LANES;
                    let (low, high) =
                        (low[column + usize::from(code & 15)], high[column + usize::from(code >> 4)]);
                    sums[at % LANES] += (i32::from(low) + i32::from(high) + 1) / 2;
                }
            }
            sums
        })
    }

    #[inline(always)]
    fn add_quad_dots(self, sums: Self::Ints, quads: &[u8; LINE], quad: [i8; 4]) -> Self::Ints {
        from_fn(|lane| {
            (0..4).fold(sums[lane], |sum, at| sum + i32::from(quads[4 * lane + at]) * i32::from(quad[at]))
        })
    }

    #[inline(always)]
    fn add_level_dots(self, sums: Self::Ints, quads: &[i8; LINE], levels: [u8; 4]) -> Self::Ints {
        from_fn(|lane| {
            (0..4).fold(sums[lane], |sum, at| sum + i32::from(quads[4 * lane + at]) * i32::from(levels[at]))
        })
    }
}
