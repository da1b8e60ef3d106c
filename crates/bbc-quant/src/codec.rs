//! What a quantizer has learnt or drawn: its rotation, its codewords and the size of its errors.

use bbc_simd::internal::{BlockLayout, CODEWORDS, Codewords, NIBBLE_CHUNK, SUB_DIM};

use crate::rotation::Rotation;

/// RaBitQ's ε0: its bounds lie this many deviations from the estimate, and about 3% of rows miss each.
pub const BOUND_MARGIN: f32 = 1.9;

/// A codec as plain numbers, to save.
#[derive(Clone, Debug)]
pub struct CodecParts {
    /// See [`Rotation::values`].
    pub rotation: Vec<f32>,
    /// For each sub-vector, value j of codeword c at 16j + c.
    pub codebook: Vec<f32>,
    /// The step of the finer codes in each dimension, in units of a row's scale.
    pub fine_steps: Vec<f32>,
    /// The deviation of an estimated product with a unit vector, in units of a row's scale.
    pub spread: f32,
    /// The share of that deviation which the finer codes leave.
    pub fine_share: f32,
}

/// Codes residuals on two levels: codewords for the scan, and four more bits a value for what those miss.
#[derive(Clone, Debug)]
pub struct Codec {
    pub(crate) rotation: Rotation,
    pub(crate) codebook: Vec<Codewords>,
    /// Whether the codewords are the sign patterns, which need no search.
    pub(crate) signs: bool,
    pub(crate) fine_steps: Vec<f32>,
    pub(crate) spread: f32,
    pub(crate) fine_share: f32,
}

impl Codec {
    /// RaBitQ for vectors of `dim` values.
    pub fn rabitq(dim: usize, seed: u64) -> Self {
        let rotation = Rotation::random(dim, seed);
        Self {
            codebook: vec![sign_patterns(); rotation.dim() / SUB_DIM],
            signs: true,
            // A rotated residual is as good as Gaussian, so these follow from the normal distribution.
            // RaBitQ's bound has sqrt(1 - a²) with a² for each row; a² hardly strays from 2/π.
            spread: (1.0 - std::f32::consts::FRAC_2_PI).sqrt(),
            fine_steps: vec![0.205; rotation.dim()],
            fine_share: 0.1,
            rotation,
        }
    }

    /// The codec with these parts; `None` if they do not fit vectors of `dim` values.
    pub fn from_parts(dim: usize, parts: CodecParts) -> Option<Self> {
        let CodecParts { rotation, codebook, fine_steps, spread, fine_share } = parts;
        let rotation = Rotation::from_values(dim, rotation)?;
        if codebook.len() != rotation.dim() * CODEWORDS || fine_steps.len() != rotation.dim() {
            return None;
        }
        let codebook: Vec<Codewords> = bytemuck::cast_slice(&codebook).to_vec();
        let signs = codebook.iter().all(|codewords| *codewords == sign_patterns());
        Some(Self { rotation, codebook, signs, fine_steps, spread, fine_share })
    }

    /// The codec as plain numbers.
    pub fn to_parts(&self) -> CodecParts {
        CodecParts {
            rotation: self.rotation.values().to_vec(),
            codebook: bytemuck::cast_slice(&self.codebook).to_vec(),
            fine_steps: self.fine_steps.clone(),
            spread: self.spread,
            fine_share: self.fine_share,
        }
    }

    /// The rotation.
    pub fn rotation(&self) -> &Rotation {
        &self.rotation
    }

    /// The codewords of each sub-vector.
    pub fn codebook(&self) -> &[Codewords] {
        &self.codebook
    }

    /// Where a block keeps its rows' codes.
    pub fn layout(&self) -> BlockLayout {
        BlockLayout::new(self.rotation.dim())
    }

    /// The bytes of a row's finer codes.
    pub fn fine_bytes(&self) -> usize {
        (self.rotation.dim() / 2).next_multiple_of(NIBBLE_CHUNK)
    }
}

/// Codeword c has +1 as value j where bit j of c is set, and -1 elsewhere.
fn sign_patterns() -> Codewords {
    std::array::from_fn(|value| std::array::from_fn(|code| if code >> value & 1 == 1 { 1.0 } else { -1.0 }))
}
