//! What decoding one payload may use.

use std::{cell::Cell, fmt};

use cascache_core::BoxError;
use serde::de;

use crate::refusal::refused;

/// Sequences, maps, structs and enums may nest this deep, which is also what serde_json allows.
const MAX_DEPTH: usize = 127;

/// A level of a wide struct takes tens of kilobytes in a debug build, so depth alone does not
/// bound the stack. This is half of what Rust and tokio give a thread.
const MAX_STACK: usize = 1024 * 1024;

/// Shallower values are never refused for the stack they take, and pay nothing to measure it.
const UNMEASURED_CALLS: usize = 8;

/// The bound that a payload ran into.
#[derive(Clone, Copy, Debug)]
pub(super) enum Breach {
    Depth,
    Stack,
    Elements,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Depth => write!(f, "the value is nested more than {MAX_DEPTH} levels deep"),
            Self::Stack => {
                write!(f, "the value is nested too deep to decode in {MAX_STACK} bytes of stack")
            }
            Self::Elements => f.write_str("the value claims more elements than its bytes can hold"),
        }
    }
}

impl From<Breach> for BoxError {
    fn from(breach: Breach) -> Self {
        refused(breach.to_string())
    }
}

/// The running totals of one decode.
pub(super) struct Bounds {
    depth: Cell<usize>,
    calls: Cell<usize>,
    stack_base: usize,
    elements_left: Cell<usize>,
    breach: Cell<Option<Breach>>,
}

impl Bounds {
    /// Allows `elements` elements in all collections together.
    #[inline]
    pub(super) fn new(elements: usize) -> Self {
        Self {
            depth: Cell::new(0),
            calls: Cell::new(0),
            stack_base: stack_position(),
            elements_left: Cell::new(elements),
            breach: Cell::new(None),
        }
    }

    /// The bound that was hit, even if a `Deserialize` impl swallowed the error.
    #[inline]
    pub(super) fn breach(&self) -> Option<Breach> {
        self.breach.get()
    }

    /// Goes down `levels` of nesting until the result is dropped. Options and newtypes count as
    /// none, but a type can recurse through them alone, so their stack is still measured.
    #[inline]
    pub(super) fn descend<E: de::Error>(&self, levels: usize) -> Result<Descent<'_>, E> {
        if self.depth.get() + levels > MAX_DEPTH {
            return Err(self.fail(Breach::Depth));
        }
        if self.calls.get() >= UNMEASURED_CALLS
            && self.stack_base.abs_diff(stack_position()) > MAX_STACK
        {
            return Err(self.fail(Breach::Stack));
        }
        self.depth.set(self.depth.get() + levels);
        self.calls.set(self.calls.get() + 1);
        Ok(Descent { bounds: self, levels })
    }

    /// Counts one element of a collection.
    #[inline]
    pub(super) fn count_element<E: de::Error>(&self) -> Result<(), E> {
        let left = self.elements_left.get().checked_sub(1);
        self.elements_left.set(left.ok_or_else(|| self.fail::<E>(Breach::Elements))?);
        Ok(())
    }

    #[cold]
    fn fail<E: de::Error>(&self, breach: Breach) -> E {
        self.breach.set(Some(breach));
        E::custom(breach)
    }
}

/// One step into a value.
pub(super) struct Descent<'a> {
    bounds: &'a Bounds,
    levels: usize,
}

impl Drop for Descent<'_> {
    #[inline]
    fn drop(&mut self) {
        self.bounds.depth.set(self.bounds.depth.get() - self.levels);
        self.bounds.calls.set(self.bounds.calls.get() - 1);
    }
}

#[inline(never)]
fn stack_position() -> usize {
    let local = 0u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}
