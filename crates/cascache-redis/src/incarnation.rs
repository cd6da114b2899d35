//! Ties fences to one unbroken run of a primary.
//!
//! Redis can go back in time: it restarts from an old snapshot, or fails over to a replica that
//! missed a `DEL`. Both give it a new `master_replid`. Every fence starts with a digest of that
//! id, so the fences that such a step brings back are recognised as dead.

use cascache_core::{Error, Fence};

/// A digest of a primary's replication id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Incarnation([u8; Incarnation::LEN]);

impl Incarnation {
    pub(crate) const LEN: usize = 6;

    /// What a store that does not look for rollbacks puts in its fences.
    pub(crate) const UNKNOWN: Self = Self([0; Self::LEN]);

    pub(crate) fn of_primary(replication_id: &str) -> Self {
        Self::starting(blake3::hash(replication_id.as_bytes()).as_bytes())
    }

    pub(crate) fn of_fence(fence: Fence) -> Self {
        Self::starting(fence.as_bytes())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn to_bits(self) -> u64 {
        let mut bits = [0; 8];
        bits[..Self::LEN].copy_from_slice(&self.0);
        u64::from_le_bytes(bits)
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self::starting(&bits.to_le_bytes())
    }

    /// `count` new fences of this incarnation, for one system call. No random bytes are kept for
    /// later, since a forked process or a cloned machine would repeat them.
    pub(crate) fn mint(self, count: usize) -> Result<Vec<Fence>, Error> {
        let mut random = vec![[0; Fence::LEN]; count];
        fill(random.as_flattened_mut())?;
        Ok(random.into_iter().map(|random| self.stamp(random)).collect())
    }

    pub(crate) fn mint_one(self) -> Result<Fence, Error> {
        let mut random = [0; Fence::LEN];
        fill(&mut random).map(|()| self.stamp(random))
    }

    fn stamp(self, mut random: [u8; Fence::LEN]) -> Fence {
        random[..Self::LEN].copy_from_slice(&self.0);
        Fence::from_bytes(random)
    }

    fn starting<const N: usize>(bytes: &[u8; N]) -> Self {
        Self(std::array::from_fn(|index| bytes[index]))
    }
}

fn fill(random: &mut [u8]) -> Result<(), Error> {
    getrandom::fill(random)
        .map_err(|cause| Error::store("no random bytes for a fence", cause.to_string()))
}
