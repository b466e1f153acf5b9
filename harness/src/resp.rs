//! Just enough of the Redis protocol to steer a server without the client under test.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::PATIENCE;

/// What Redis answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A missing value.
    Nil,
    /// A string, a status or a number.
    Bytes(Vec<u8>),
    /// An array.
    List(Vec<Reply>),
}

impl Reply {
    /// As text; an array's items are joined by spaces.
    pub fn text(&self) -> String {
        match self {
            Self::Nil => String::new(),
            Self::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Self::List(_) => self.texts().join(" "),
        }
    }

    /// An array's items as text.
    pub fn texts(&self) -> Vec<String> {
        let Self::List(items) = self else { panic!("not an array: {self:?}") };
        items.iter().map(Self::text).collect()
    }

    /// As a number.
    pub fn number(&self) -> i64 {
        self.text().parse().unwrap_or_else(|_| panic!("not a number: {self:?}"))
    }
}

pub(crate) fn ask(socket: &Path, password: Option<&str>, command: &[&[u8]]) -> io::Result<Reply> {
    let stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut stream = BufReader::new(stream);
    if let Some(password) = password {
        exchange(&mut stream, &[b"AUTH", password.as_bytes()])?;
    }
    exchange(&mut stream, command)
}

fn exchange(stream: &mut BufReader<UnixStream>, command: &[&[u8]]) -> io::Result<Reply> {
    stream.get_mut().write_all(&encode(command))?;
    read(stream)
}

pub(crate) fn encode(command: &[&[u8]]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", command.len()).into_bytes();
    for word in command {
        request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    request
}

/// One whole reply, as it came.
pub(crate) fn read_raw(stream: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    let (kind, rest) = line.trim_end().split_at_checked(1).ok_or(io::ErrorKind::UnexpectedEof)?;
    let mut raw = line.as_bytes().to_vec();
    match (kind, rest.parse::<usize>()) {
        ("*", Ok(len)) => {
            (0..len).try_for_each(|_| read_raw(stream).map(|item| raw.extend(item)))?
        }
        ("$", Ok(len)) => {
            raw.resize(line.len() + len + 2, 0);
            stream.read_exact(&mut raw[line.len()..])?;
        }
        _ => {}
    }
    Ok(raw)
}

pub(crate) fn read(stream: &mut impl BufRead) -> io::Result<Reply> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    let (kind, rest) = line.trim_end().split_at_checked(1).ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(match (kind, rest.parse::<usize>()) {
        ("-", _) => return Err(io::Error::other(rest.to_owned())),
        ("$" | "*", Err(_)) => Reply::Nil,
        ("*", Ok(len)) => Reply::List((0..len).map(|_| read(stream)).collect::<io::Result<_>>()?),
        ("$", Ok(len)) => {
            let mut bytes = vec![0; len + 2];
            stream.read_exact(&mut bytes)?;
            bytes.truncate(len);
            Reply::Bytes(bytes)
        }
        _ => Reply::Bytes(rest.into()),
    })
}
