//! Lists with one item for each key of a call.

/// Most calls have one key, which then costs no allocation.
pub(crate) type Many<T> = smallvec::SmallVec<[T; 1]>;

/// Collects `items`. `SmallVec`'s own way is slower, and rounds the room up to a power of two.
#[inline]
pub(crate) fn many<T>(mut items: impl Iterator<Item = T>) -> Many<T> {
    match items.size_hint() {
        (_, Some(1)) => items.next().map_or_else(Many::new, |only| Many::from_buf([only])),
        _ => Many::from_vec(items.collect()),
    }
}

/// The `known` items, with each gap filled by the next of the `rest`.
pub(crate) fn merged<T>(
    known: impl IntoIterator<Item = Option<T>>,
    rest: impl IntoIterator<Item = T>,
) -> Many<T> {
    let mut rest = rest.into_iter();
    many(known.into_iter().filter_map(|known| known.or_else(|| rest.next())))
}
