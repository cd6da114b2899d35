//! The kinds of traffic, each of which has its own connection to a primary.

/// A connection delivers in order, so a large value holds up everything behind it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Traffic {
    /// Small writes, and reads that are not known to be large.
    Ordinary,
    /// Invalidations and leases. It carries no values.
    Urgent,
    /// Large values.
    Bulky,
}
