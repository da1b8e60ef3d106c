//! An array that is used where it lies in an image, until it is changed.

use std::ops::{Deref, Range};
use std::sync::Arc;

use bytemuck::Pod;

use crate::memory::{Access, Image};

/// Clones share their values until they change them.
#[derive(Clone, Debug)]
pub enum InPlace<T> {
    /// Bytes that do not make whole, aligned values count as none.
    Stored(Arc<Image>, Access, Range<usize>),
    Made(Arc<Vec<T>>),
}

impl<T: Pod> InPlace<T> {
    pub fn is_stored(&self) -> bool {
        matches!(self, Self::Stored(..))
    }

    /// The values, after copying them if they are stored or shared.
    pub fn make_mut(&mut self) -> &mut Vec<T> {
        match self {
            Self::Made(values) => Arc::make_mut(values),
            Self::Stored(..) => {
                *self = self.to_vec().into();
                self.make_mut()
            }
        }
    }
}

impl<T> From<Vec<T>> for InPlace<T> {
    fn from(values: Vec<T>) -> Self {
        Self::Made(values.into())
    }
}

impl<T: Pod> Deref for InPlace<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Stored(image, access, range) => {
                bytemuck::try_cast_slice(&image.bytes(*access)[range.clone()]).unwrap_or_default()
            }
            Self::Made(values) => values,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::allocate;

    #[test]
    fn a_change_reaches_neither_the_image_nor_a_clone() {
        let mut bytes = allocate(16).unwrap();
        bytes.copy_from_slice(bytemuck::cast_slice(&[1_u32, 2, 3, 4]));
        let stored = InPlace::<u32>::Stored(Image::Owned(bytes).into(), Access::Sequential, 4..12);
        let mut first = stored.clone();
        first.make_mut().push(7);
        let mut second = first.clone();
        second.make_mut()[0] = 9;
        assert_eq!([&stored[..], &first, &second], [&[2, 3][..], &[2, 3, 7], &[9, 3, 7]]);
        assert!(stored.is_stored() && !first.is_stored());
    }
}
