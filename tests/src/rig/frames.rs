//! HTTP/2 as bare frames, for peers that do what no library would let them.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub(crate) const DATA: u8 = 0;
pub(crate) const HEADERS: u8 = 1;
pub(crate) const RESET: u8 = 3;
pub(crate) const SETTINGS: u8 = 4;
pub(crate) const PING: u8 = 6;
pub(crate) const GOAWAY: u8 = 7;
pub(crate) const CONTINUATION: u8 = 9;

pub(crate) const END_STREAM: u8 = 1;
pub(crate) const END_HEADERS: u8 = 4;
const ACK: u8 = 1;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// `:status: 200` in HPACK's static table.
pub(crate) const STATUS_200: u8 = 0x88;

#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) kind: u8,
    pub(crate) flags: u8,
    pub(crate) stream: u32,
    pub(crate) payload: Vec<u8>,
}

pub(crate) fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub(crate) fn reset(stream: u32, code: h2::Reason) -> Vec<u8> {
    frame(RESET, 0, stream, &u32::from(code).to_be_bytes())
}

pub(crate) fn go_away(last_stream: u32, code: h2::Reason) -> Vec<u8> {
    frame(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), u32::from(code).to_be_bytes()].concat())
}

/// The head of a 200. With `END_STREAM` among the flags it is the whole response.
pub(crate) fn ok(stream: u32, flags: u8) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | flags, stream, &[STATUS_200])
}

/// The head of a request for a path of `svc`.
pub(crate) fn head(stream: u32, flags: u8, method: &str, path: &str, more: &[(&str, &str)]) -> Vec<u8> {
    let pseudo = [(":method", method), (":scheme", "http"), (":authority", "svc"), (":path", path)];
    let literal = |(name, value): &(&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    frame(HEADERS, flags, stream, &Vec::from_iter(pseudo.iter().chain(more).flat_map(literal)))
}

/// One end of a connection.
pub(crate) struct Peer(TcpStream);

impl Peer {
    pub(crate) async fn client(address: SocketAddr) -> Self {
        let mut peer = Self(TcpStream::connect(address).await.unwrap());
        peer.send([PREFACE, &frame(SETTINGS, 0, 0, &[])].concat()).await;
        peer
    }

    pub(crate) async fn send(&mut self, bytes: Vec<u8>) {
        let _ = self.0.write_all(&bytes).await;
    }

    /// The next frame, or `None` once the connection has closed. Settings and pings are answered here.
    pub(crate) async fn next(&mut self) -> Option<Frame> {
        loop {
            let mut header = [0; 9];
            self.0.read_exact(&mut header).await.ok()?;
            let mut payload = vec![0; u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize];
            self.0.read_exact(&mut payload).await.ok()?;

            let stream = u32::from_be_bytes(header[5..].try_into().unwrap());
            match (header[3], header[4]) {
                (SETTINGS, 0) => self.send(frame(SETTINGS, ACK, 0, &[])).await,
                (PING, 0) => self.send(frame(PING, ACK, 0, &payload)).await,
                (kind, flags) => return Some(Frame { kind, flags, stream, payload }),
            }
        }
    }

    /// The next frame of one of these kinds.
    pub(crate) async fn next_of(&mut self, kinds: &[u8]) -> Option<Frame> {
        loop {
            let frame = self.next().await?;
            if kinds.contains(&frame.kind) {
                return Some(frame);
            }
        }
    }

    /// Reads until some request or response has ended, and returns its stream.
    pub(crate) async fn next_end_of_stream(&mut self) -> Option<u32> {
        loop {
            let frame = self.next_of(&[HEADERS, DATA]).await?;
            if frame.flags & END_STREAM != 0 {
                return Some(frame.stream);
            }
        }
    }
}

/// A server that sends these settings, and then lets `play` have the connection and its number.
pub(crate) async fn serve_frames<F>(
    settings: &[(u16, u32)],
    play: impl Fn(Peer, usize) -> F + Send + Sync + 'static,
) -> SocketAddr
where
    F: Future<Output: Send> + Send + 'static,
{
    let entry = |(id, value): &(u16, u32)| [&id.to_be_bytes()[..], &value.to_be_bytes()].concat();
    let settings = frame(SETTINGS, 0, 0, &Vec::from_iter(settings.iter().flat_map(entry)));
    let (address, socket) = super::bind().await;

    tokio::spawn(async move {
        for number in 0.. {
            let (mut stream, _) = socket.accept().await.unwrap();
            stream.set_nodelay(true).unwrap();
            let mut start = [0; PREFACE.len()];
            if stream.read_exact(&mut start).await.is_ok() && start == PREFACE {
                let mut peer = Peer(stream);
                peer.send(settings.clone()).await;
                tokio::spawn(play(peer, number));
            }
        }
    });
    address
}
