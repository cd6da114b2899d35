//! A command on its way to the server.

use bytes::Bytes;
use fred::types::{ClusterHash, CustomCommand, Value};

/// Enough for every command on one key.
const USUAL_ARGS: usize = 8;

/// A name and its arguments, which are never parsed or split.
pub(crate) struct Command {
    name: &'static str,
    args: Vec<Value>,
}

impl Command {
    #[inline]
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, args: Vec::with_capacity(USUAL_ARGS) }
    }

    #[inline]
    pub(crate) fn name(&self) -> &'static str {
        self.name
    }

    #[inline]
    pub(crate) fn arg(mut self, arg: impl Into<Bytes>) -> Self {
        self.args.push(Value::Bytes(arg.into()));
        self
    }

    #[inline]
    pub(crate) fn args(mut self, args: impl IntoIterator<Item = Bytes>) -> Self {
        self.args.extend(args.into_iter().map(Value::Bytes));
        self
    }

    #[inline]
    pub(crate) fn number(mut self, number: u64) -> Self {
        self.args.push(Value::Integer(number.try_into().unwrap_or(i64::MAX)));
        self
    }

    #[inline]
    pub(super) fn into_parts(self) -> (CustomCommand, Vec<Value>) {
        (CustomCommand::new_static(self.name, ClusterHash::FirstKey, false), self.args)
    }
}
