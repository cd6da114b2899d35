//! Just enough RESP2 for admin commands.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Ipv4Addr, TcpStream},
    time::Duration,
};

const TIMEOUT: Duration = Duration::from_secs(60);

/// What Redis answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// No value.
    Nil,
    /// A number.
    Integer(i64),
    /// A status or a string.
    Bytes(Vec<u8>),
    /// A list of replies.
    Array(Vec<Reply>),
    /// An error message.
    Error(String),
}

impl Reply {
    /// The reply as text, with an array's elements on separate lines.
    pub fn text(&self) -> String {
        match self {
            Self::Nil => String::new(),
            Self::Integer(number) => number.to_string(),
            Self::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Self::Array(replies) => replies.iter().map(Self::text).collect::<Vec<_>>().join("\n"),
            Self::Error(message) => message.clone(),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        match self {
            Self::Nil => b"$-1\r\n".into(),
            Self::Integer(number) => format!(":{number}\r\n").into(),
            Self::Bytes(bytes) => {
                [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
            }
            Self::Array(replies) => {
                let head = format!("*{}\r\n", replies.len()).into_bytes();
                head.into_iter().chain(replies.iter().flat_map(Self::encode)).collect()
            }
            Self::Error(message) => format!("-{message}\r\n").into(),
        }
    }
}

/// Sends commands in one write, on a connection of their own, and returns the first one's reply.
pub(crate) fn request<W: AsRef<[u8]>>(port: u16, commands: &[&[W]]) -> io::Result<Reply> {
    let mut request = Vec::new();
    for words in commands {
        write!(request, "*{}\r\n", words.len())?;
        for word in words.iter().map(AsRef::as_ref) {
            write!(request, "${}\r\n", word.len())?;
            request.extend(word.iter().chain(b"\r\n"));
        }
    }
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(&request)?;
    let mut replies = BufReader::new(stream);
    let first = read(&mut replies)?;
    commands[1..].iter().try_for_each(|_| read(&mut replies).map(drop))?;
    Ok(first)
}

pub(super) fn read(from: &mut impl BufRead) -> io::Result<Reply> {
    let mut line = String::new();
    from.read_line(&mut line)?;
    let (kind, rest) = line.trim_end().split_at_checked(1).ok_or(io::ErrorKind::UnexpectedEof)?;
    let number = || rest.parse::<i64>().map_err(io::Error::other);
    Ok(match kind {
        "+" => Reply::Bytes(rest.into()),
        "-" => Reply::Error(rest.into()),
        ":" => Reply::Integer(number()?),
        "$" | "*" if number()? < 0 => Reply::Nil,
        "$" => {
            let mut bytes = vec![0; number()? as usize];
            from.read_exact(&mut bytes)?;
            from.read_exact(&mut [0; 2])?;
            Reply::Bytes(bytes)
        }
        "*" => Reply::Array((0..number()?).map(|_| read(from)).collect::<io::Result<_>>()?),
        _ => return Err(io::Error::other(format!("not a RESP2 reply: {line:?}"))),
    })
}
