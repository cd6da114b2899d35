//! CBOR, through ciborium.

use cascache_core::{BoxError, Codec, CodecContext, CodecId};
use ciborium::{Value, de::Error};
use serde::{Serialize, de::DeserializeOwned};

use super::guard::Guarded;
use crate::{CodecExt, refusal::refused};

/// Stores serde types as CBOR.
///
/// `Some(None)` and `Some(())` come back as `None`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cbor;

impl Cbor {
    /// Writes the core deterministic encoding of RFC 8949: shortest forms, definite lengths and
    /// sorted map keys. Equal maps then give equal bytes, at the cost of a copy of the value.
    ///
    /// Serde presents a set as a sequence, so a `HashSet` stays unordered: use a `BTreeSet`.
    pub const fn deterministic(self) -> DeterministicCbor {
        DeterministicCbor(())
    }
}

/// The codec that [`Cbor::deterministic`] returns.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeterministicCbor(());

impl CodecExt for Cbor {}
impl CodecExt for DeterministicCbor {}

impl<V: Serialize + DeserializeOwned> Codec<V> for Cbor {
    fn id(&self) -> CodecId {
        CodecId::new("cbor")
    }

    fn encode(&self, value: &V, _: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        write(value, out)
    }

    fn decode(&self, mut bytes: &[u8], _: CodecContext<'_>) -> Result<V, BoxError> {
        let value = ciborium::from_reader::<Guarded<V>, _>(&mut bytes).map_err(unreadable)?.0?;
        if bytes.is_empty() { Ok(value) } else { Err(refused("the CBOR has trailing bytes")) }
    }
}

impl<V: Serialize + DeserializeOwned> Codec<V> for DeterministicCbor {
    fn id(&self) -> CodecId {
        CodecId::new("cbor-deterministic")
    }

    fn encode(&self, value: &V, _: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let mut tree = Value::serialized(value).map_err(unwritable)?;
        sort_maps(&mut tree)?;
        write(&tree, out)
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        Cbor.decode(bytes, cx)
    }
}

/// Orders every map by the bytes of its encoded keys.
fn sort_maps(tree: &mut Value) -> Result<(), BoxError> {
    match tree {
        Value::Array(items) => items.iter_mut().try_for_each(sort_maps),
        Value::Tag(_, inner) => sort_maps(inner),
        Value::Map(entries) => {
            let mut ranked = Vec::with_capacity(entries.len());
            for (mut key, mut value) in entries.drain(..) {
                sort_maps(&mut key)?;
                sort_maps(&mut value)?;
                let mut rank = Vec::new();
                write(&key, &mut rank)?;
                ranked.push((rank, (key, value)));
            }
            ranked.sort_by(|a, b| a.0.cmp(&b.0));
            entries.extend(ranked.into_iter().map(|(_, entry)| entry));
            Ok(())
        }
        _ => Ok(()),
    }
}

fn write(value: &impl Serialize, out: &mut Vec<u8>) -> Result<(), BoxError> {
    ciborium::into_writer(value, out).map_err(unwritable)
}

fn unwritable<E>(_: E) -> BoxError {
    refused("the value's Serialize impl failed to write CBOR")
}

fn unreadable(cause: Error<std::io::Error>) -> BoxError {
    match cause {
        Error::Io(_) => refused("the CBOR is truncated"),
        Error::Syntax(at) => refused(format!("the CBOR is malformed at byte {at}")),
        Error::Semantic(..) => refused("the CBOR does not fit the type"),
        Error::RecursionLimitExceeded => refused("the CBOR is nested too deep"),
    }
}
