//! One socket to one server.

use std::io;

use futures_util::future::try_join;
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::{self, Handle},
};

use crate::protocol::{self, Command, Reply};

/// It never reconnects, so everything it reads comes from one run of the server.
pub(crate) struct Connection {
    reader: BufReader<OwnedReadHalf>,
    writer: OwnedWriteHalf,
    /// The runtime that watches the socket.
    runtime: runtime::Id,
}

impl Connection {
    pub(crate) async fn open(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self::new(stream))
    }

    fn new(stream: TcpStream) -> Self {
        let (reader, writer) = stream.into_split();
        Self { reader: BufReader::new(reader), writer, runtime: Handle::current().id() }
    }

    /// Hands the socket to the caller's runtime. The one that had it may have ended, or be idle.
    pub(crate) fn adopt(self) -> io::Result<Self> {
        if self.runtime == Handle::current().id() {
            return Ok(self);
        }
        let stream = self.reader.into_inner().reunite(self.writer).map_err(io::Error::other)?;
        TcpStream::from_std(stream.into_std()?).map(Self::new)
    }

    /// Sends `commands` in one round trip and returns a reply for each.
    ///
    /// # Cancel safety
    /// After an error or a drop, replies may be left unread: the connection must not be used again.
    pub(crate) async fn exchange(&mut self, commands: &[Command<'_>]) -> io::Result<Vec<Reply>> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let mut request = Vec::new();
        commands.iter().try_for_each(|command| command.encode(&mut request))?;
        request.extend(protocol::END);
        let read = async {
            let mut replies = Vec::with_capacity(commands.len());
            for command in commands {
                replies.push(command.reply(&mut self.reader).await?);
            }
            protocol::read_end(&mut self.reader).await.map(|()| replies)
        };
        // A server that hangs up may have said why, so the failure is left for the read to report.
        let write = async { self.writer.write_all(&request).await.or(Ok(())) };
        // The server stops reading while its replies go unread, so both must move together.
        let ((), replies) = try_join(write, read).await?;
        Ok(replies)
    }
}
