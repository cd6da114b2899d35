//! One socket to one server.

use std::io;

use futures_util::future::try_join;
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

use crate::protocol::{self, Command, Reply};

/// It never reconnects, so everything it reads comes from one run of the server.
pub(crate) struct Connection {
    reader: BufReader<OwnedReadHalf>,
    writer: OwnedWriteHalf,
}

impl Connection {
    pub(crate) async fn open(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        Ok(Self { reader: BufReader::new(reader), writer })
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
        // The server stops reading while its replies go unread, so both must move together.
        let ((), replies) = try_join(self.writer.write_all(&request), read).await?;
        Ok(replies)
    }
}
