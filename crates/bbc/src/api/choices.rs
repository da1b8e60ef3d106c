//! The named choices of an index and a search, with the names that every front end uses.

use std::fmt;
use std::str::FromStr;

use super::error::Error;

macro_rules! named_choice {
    ($(#[$doc:meta])* $choice:ident, $noun:literal { $($(#[$about:meta])* $variant:ident = $name:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $choice {
            $($(#[$about])* $variant,)+
        }

        impl $choice {
            /// The name that [`FromStr`] reads and [`Display`](fmt::Display) writes.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl fmt::Display for $choice {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(self.name())
            }
        }

        impl FromStr for $choice {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self, Error> {
                match name.to_ascii_lowercase().as_str() {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(Error::invalid(format!(
                        "unknown {} {name:?}; choose from {}", $noun, [$($name),+].join(", ")
                    ))),
                }
            }
        }
    };
}

named_choice! {
    /// What "near" means, and so what a score is.
    Metric, "metric" {
        /// Squared Euclidean distance; lower is better.
        #[default]
        L2 = "l2",
        /// Inner product; higher is better.
        InnerProduct = "ip",
        /// Cosine similarity; higher is better. A zero vector has cosine 0 with everything.
        Cosine = "cosine",
    }
}

named_choice! {
    /// The codes that a search scans. Both take one bit a dimension.
    Quantizer, "quantizer" {
        /// RaBitQ: needs no training, and bounds its error.
        #[default]
        RaBitQ = "rabitq",
        /// Product quantization with a trained rotation (OPQ).
        Pq = "pq",
    }
}

named_choice! {
    /// How an index keeps the full vectors. Exact scores are exact for the vectors as stored.
    Store, "store" {
        /// Without loss. Vectors that fit bytes or half floats exactly take only that much room.
        #[default]
        F32 = "f32",
        /// Rounded to half floats, which reach ±65,504.
        F16 = "f16",
        /// Only as codes of one byte a dimension. Not for documents.
        None = "none",
        /// Only as codes of four bits a dimension. For [documents](crate::DocumentIndex) alone.
        FourBit = "4bit",
    }
}

named_choice! {
    /// What gives a row its place when [mining](crate::Index::mine).
    MineBy, "order" {
        /// Its best rank under any seed, then its score there. Every seed gets its share.
        #[default]
        Rank = "rank",
        /// Its best score under any seed. Dense regions win.
        Score = "score",
    }
}

named_choice! {
    /// The search pipeline. All but `Auto` come from the BBC paper and need
    /// [`nprobe`](crate::SearchOptions::nprobe).
    Method, "method" {
        /// The fastest: a small pilot search plans one sweep through ever finer codes.
        #[default]
        Auto = "auto",
        /// RaBitQ with the bucket collector and greedy re-ranking (Algorithm 3).
        Greedy = "greedy",
        /// RaBitQ with the fewest re-ranked rows, on two heaps (Algorithm 2).
        Minimal = "minimal",
        /// PQ with the bucket collector and early re-ranking (Algorithm 4).
        Early = "early",
        /// Either quantizer the conventional way, with a binary heap.
        Heap = "heap",
        /// Exact distances to every row of the probed lists.
        Flat = "flat",
    }
}

/// What a save does if another writer has changed the file since the index was opened from it, or last saved to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnConflict {
    /// It replaces the file, and the other's changes are lost.
    #[default]
    Replace,
    /// It fails with [`Error::Conflict`], and writes nothing.
    Fail,
}
