//! Memory for each query of a group, which the next group takes over.

/// The first `count` of `items`, of which there are that many afterwards.
pub(super) fn first<T: Default>(items: &mut Vec<T>, count: usize) -> &mut [T] {
    items.resize_with(count.max(items.len()), T::default);
    &mut items[..count]
}
