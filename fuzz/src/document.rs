//! A recursive value that uses most of serde's data model, and the formats that store it.

use std::{collections::BTreeMap, sync::Arc};

use arbitrary::Arbitrary;
use cascache_codecs::{Cbor, Codec, CodecExt, Json, MessagePack, Postcard, Protobuf, Utf8};
use serde::{Deserialize, Serialize};

/// A value that every format can round-trip while it is [shallow](Self::is_shallow).
#[derive(Arbitrary, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Document {
    Empty,
    Numbers(u8, i64, u128, Option<bool>),
    Text(String, char),
    Bytes(Vec<u8>),
    Units(Vec<()>),
    Boxed(Box<Document>),
    List(Vec<Document>),
    Map(BTreeMap<String, Document>),
    Record { id: u32, next: Option<Box<Document>> },
}

impl Document {
    /// Whether it is safely within every format's limit on nesting.
    pub fn is_shallow(&self) -> bool {
        self.fits(40)
    }

    fn fits(&self, levels: usize) -> bool {
        let Some(levels) = levels.checked_sub(1) else { return false };
        match self {
            Self::Boxed(inner) | Self::Record { next: Some(inner), .. } => inner.fits(levels),
            Self::List(items) => items.iter().all(|item| item.fits(levels)),
            Self::Map(entries) => entries.values().all(|item| item.fits(levels)),
            _ => true,
        }
    }

    /// Boxes become nested messages, and whatever is inside them becomes JSON.
    fn to_message(&self) -> Message {
        match self {
            Self::Boxed(inner) => {
                Message { boxed: Some(inner.to_message().into()), json: Vec::new() }
            }
            other => Message { boxed: None, json: crate::encode(&Json, other) },
        }
    }

    fn from_message(message: Message) -> Result<Self, cascache_core::BoxError> {
        match message.boxed {
            Some(inner) => Ok(Self::Boxed(Self::from_message(*inner)?.into())),
            None => Json.decode(&message.json, crate::context()),
        }
    }
}

#[derive(prost::Message)]
struct Message {
    #[prost(message, optional, boxed, tag = "1")]
    boxed: Option<Box<Message>>,
    #[prost(bytes = "vec", tag = "2")]
    json: Vec<u8>,
}

/// A codec to put under a wrapper.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Format {
    Json,
    Postcard,
    MessagePack,
    Cbor,
    DeterministicCbor,
    Protobuf,
    Utf8,
}

impl Format {
    /// The codec. Those that do not use serde go through `try_map`.
    pub fn codec(self) -> Arc<dyn Codec<Document>> {
        match self {
            Self::Json => Arc::new(Json),
            Self::Postcard => Arc::new(Postcard),
            Self::MessagePack => Arc::new(MessagePack),
            Self::Cbor => Arc::new(Cbor),
            Self::DeterministicCbor => Arc::new(Cbor.deterministic()),
            Self::Protobuf => Arc::new(Protobuf::new().try_map(
                "message",
                Document::to_message,
                Document::from_message,
            )),
            Self::Utf8 => Arc::new(Utf8.try_map(
                "text",
                |document| String::from_utf8(crate::encode(&Json, document)).expect("JSON is text"),
                |text| Json.decode(text.as_bytes(), crate::context()),
            )),
        }
    }
}
