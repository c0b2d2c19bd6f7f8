//! The gateway's clients: hyper, tonic and tungstenite.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use orders_proto::Order;
use orders_proto::orders_client::OrdersClient;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tonic::transport::{Channel, Endpoint};
use tower::BoxError;

type HttpClient = Client<HttpConnector, Full<Bytes>>;

static PAYLOAD: [u8; 1 << 20] = [7; 1 << 20];

/// One kind of work, which some clients do again and again.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    Get,
    GetOverHttp2,
    Put,
    UnaryGrpc,
    Post,
    WebSocket,
    UnreadEvents,
    CancelledUpload,
    CancelledBurst,
}

impl Work {
    pub(crate) const ALL: [Self; 9] = [
        Self::Get,
        Self::GetOverHttp2,
        Self::Put,
        Self::UnaryGrpc,
        Self::Post,
        Self::WebSocket,
        Self::UnreadEvents,
        Self::CancelledUpload,
        Self::CancelledBurst,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Get => "`GET` on HTTP/1.1",
            Self::GetOverHttp2 => "`GET` on HTTP/2",
            Self::Put => "`PUT` of 4 KiB",
            Self::UnaryGrpc => "Unary gRPC",
            Self::Post => "`POST` of 4 KiB",
            Self::WebSocket => "A WebSocket of 20 messages",
            Self::UnreadEvents => "An event stream, left unread and dropped",
            Self::CancelledUpload => "An upload of 1 MiB, cancelled",
            Self::CancelledBurst => "30 HTTP/2 calls, cancelled together",
        }
    }

    /// Whether the policy may repeat it, so that no restart may fail it.
    pub(crate) fn is_idempotent(self) -> bool {
        matches!(self, Self::Get | Self::GetOverHttp2 | Self::Put | Self::UnaryGrpc)
    }
}

pub(crate) fn http_client(is_http2: bool) -> HttpClient {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).http2_only(is_http2).build(connector)
}

/// Clones share their connections, so the calls that are cancelled share theirs with those that must not fail.
#[derive(Clone)]
pub(crate) struct Clients {
    gateway: SocketAddr,
    http1: HttpClient,
    http2: HttpClient,
    grpc: OrdersClient<Channel>,
}

impl Clients {
    pub(crate) fn of(gateway: SocketAddr) -> Result<Self, BoxError> {
        let endpoint = Endpoint::from_shared(format!("http://{gateway}"))?.origin("http://shop".parse()?);
        Ok(Self {
            gateway,
            http1: http_client(false),
            http2: http_client(true),
            grpc: OrdersClient::new(endpoint.connect_lazy()),
        })
    }

    pub(crate) async fn perform(&self, work: Work) -> Result<(), BoxError> {
        let briefly = Duration::from_millis(fastrand::u64(0..100));
        match work {
            Work::Get => self.echo(&self.http1, Method::GET, 0).await?,
            Work::GetOverHttp2 => self.echo(&self.http2, Method::GET, 0).await?,
            Work::Put => self.echo(&self.http1, Method::PUT, 4 << 10).await?,
            Work::Post => self.echo(&self.http1, Method::POST, 4 << 10).await?,
            Work::UnaryGrpc => drop(self.grpc.clone().place(Order::default()).await?),
            Work::WebSocket => self.talk().await?,
            Work::UnreadEvents => {
                let _unread = self.send(&self.http2, Method::GET, "/events", 0).await?;
                sleep(10 * briefly).await;
            }
            Work::CancelledUpload => {
                if let Ok(ended) =
                    timeout(briefly, self.send(&self.http1, Method::POST, "/hang", PAYLOAD.len())).await
                {
                    ended?;
                }
            }
            Work::CancelledBurst => {
                let calls = (0..30).map(|_| self.send(&self.http2, Method::GET, "/hang", 0));
                let _ = timeout(briefly / 10, join_all(calls)).await;
                sleep(10 * briefly).await;
            }
        }
        Ok(())
    }

    async fn send(
        &self,
        client: &HttpClient,
        method: Method,
        path: &str,
        bytes: usize,
    ) -> Result<Response<Incoming>, BoxError> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.gateway))
            .header("host", "shop");
        let response = client.request(request.body(Full::from(&PAYLOAD[..bytes]))?).await?;
        if response.status().is_success() {
            return Ok(response);
        }
        Err(format!("{} {:?}", response.status(), response.collect().await?.to_bytes()).into())
    }

    async fn echo(&self, client: &HttpClient, method: Method, bytes: usize) -> Result<(), BoxError> {
        let echoed = self.send(client, method, "/echo", bytes).await?.collect().await?.to_bytes();
        if echoed == PAYLOAD[..bytes] { Ok(()) } else { Err("the body has changed".into()) }
    }

    async fn talk(&self) -> Result<(), BoxError> {
        let (mut socket, _) =
            tokio_tungstenite::client_async("ws://shop/socket", TcpStream::connect(self.gateway).await?)
                .await?;
        for _ in 0..20 {
            socket.send(Message::text("hello")).await?;
            socket.next().await.ok_or("the socket has closed")??;
            sleep(Duration::from_millis(10)).await;
        }
        // Half of the clients leave without a word.
        if fastrand::bool() {
            socket.close(None).await?;
        }
        Ok(())
    }
}
