//! A command on its way to the server.

use bytes::Bytes;
use fred::types::{ClusterHash, CustomCommand, Value};

/// A name and its arguments, which are never parsed or split.
pub(crate) struct Command {
    name: &'static str,
    args: Vec<Value>,
}

impl Command {
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, args: Vec::new() }
    }

    pub(crate) fn name(&self) -> &'static str {
        self.name
    }

    /// Makes room for `args` more arguments.
    pub(crate) fn with_room(mut self, args: usize) -> Self {
        self.args.reserve(args);
        self
    }

    pub(crate) fn arg(mut self, arg: impl Into<Bytes>) -> Self {
        self.args.push(Value::Bytes(arg.into()));
        self
    }

    pub(crate) fn args(mut self, args: impl IntoIterator<Item = Bytes>) -> Self {
        self.args.extend(args.into_iter().map(Value::Bytes));
        self
    }

    pub(crate) fn number(mut self, number: u64) -> Self {
        self.args.push(Value::Integer(number.try_into().unwrap_or(i64::MAX)));
        self
    }

    pub(super) fn into_parts(self) -> (CustomCommand, Vec<Value>) {
        (CustomCommand::new_static(self.name, ClusterHash::FirstKey, false), self.args)
    }
}
