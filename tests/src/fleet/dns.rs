//! Instances from a DNS server on loopback.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record};
use liveway::source::Dns;

use crate::rig::*;

/// `None` makes the server fail, and a record named `fails` makes it fail for that type.
type Zone = Arc<Mutex<Option<Vec<(&'static str, RData)>>>>;

async fn name_server(zone: Zone) -> SocketAddr {
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (address, mut buffer) = (socket.local_addr().unwrap(), [0; 1_024]);
    tokio::spawn(async move {
        while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
            let mut message = Message::from_vec(&buffer[..length]).unwrap().into_response();
            let query = message.queries[0].clone();
            match zone.lock().unwrap().clone() {
                None => message.metadata.response_code = ResponseCode::ServFail,
                Some(records)
                    if records
                        .iter()
                        .any(|(name, data)| *name == "fails" && query.query_type() == data.record_type()) =>
                {
                    message.metadata.response_code = ResponseCode::ServFail
                }
                Some(records) => {
                    let matching = records.into_iter().filter(|(name, data)| {
                        query.name().to_ascii() == *name && query.query_type() == data.record_type()
                    });
                    message.answers.extend(
                        matching.map(|(_, data)| Record::from_rdata(query.name().clone(), 300, data)),
                    );
                }
            }
            socket.send_to(&message.to_vec().unwrap(), peer).await.unwrap();
        }
    });
    address
}

fn address(text: &str) -> RData {
    text.parse::<std::net::IpAddr>().unwrap().into()
}

#[tokio::test]
async fn addresses_are_followed_and_kept_when_dns_fails() {
    let zone =
        Zone::new(Some(vec![("svc.test.", address("127.0.0.2")), ("svc.test.", address("::1"))]).into());
    let source =
        Dns::addresses("svc", "svc.test.", 81).name_server(name_server(zone.clone()).await).interval(ms(10));
    let rig = Rig::of(builder("caller", &[], "").source(source)).await;
    assert_eq!(rig.reach("/", &[]).await, "127.0.0.2 [::1]");
    *zone.lock().unwrap() = Some(vec![("svc.test.", address("127.0.0.3"))]);
    eventually("the new address", async || rig.reach("/", &[]).await == "127.0.0.3").await;
    for failing in [None, Some(vec![("fails", address("::1"))]), Some(vec![("fails", address("127.0.0.1"))])]
    {
        let working = std::mem::replace(&mut *zone.lock().unwrap(), failing);
        eventually("the report", async || {
            rig.governance.reload_error().is_some_and(|error| error.contains("svc.test."))
        })
        .await;
        assert_eq!(rig.run(1).await, "127.0.0.3");
        *zone.lock().unwrap() = working;
        eventually("the recovery", async || rig.governance.reload_error().is_none()).await;
    }
    *zone.lock().unwrap() = Some(Vec::new());
    eventually("no instance", async || {
        rig.run(1).await == "no_instance" && rig.governance.reload_error().is_none()
    })
    .await;
}

#[tokio::test]
async fn srv_records_give_ports_weights_and_a_priority() {
    let srv = |priority, weight, target: &str| {
        (
            "_http._tcp.svc.test.",
            RData::SRV(SRV::new(priority, weight, 81, Name::from_ascii(target).unwrap())),
        )
    };
    let hosts = [
        ("a.test.", address("127.0.0.2")),
        ("b.test.", address("127.0.0.3")),
        ("spare.test.", address("127.0.0.4")),
    ];
    let zone = Zone::new(
        Some(
            [srv(1, 10, "a.test."), srv(1, 30, "b.test."), srv(2, 99, "spare.test.")]
                .into_iter()
                .chain(hosts)
                .collect(),
        )
        .into(),
    );
    let rig = Rig::of(builder("caller", &[], "").source(
        Dns::srv("svc", "_http._tcp.svc.test.").name_server(name_server(zone).await).located(at("+beta")),
    ))
    .await;
    rig.spreads(&[("x-lane-code", "beta")], &[("127.0.0.2", 25.0), ("127.0.0.3", 75.0)]).await;
    assert!(
        ask(&liveway::StatusPage::new(&rig.governance), "/status.json", &[]).await.contains("127.0.0.2:81")
    );
}
