//! Instances from a DNS server on loopback.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record};
use liveway::source::Dns;

use crate::rig::*;

/// `None` makes the server fail. A record named `fails` makes it fail for that type, and one named `fails NAME`
/// for that type of that name. With `hangs NAME` it does not answer.
type Zone = Arc<Mutex<Option<Vec<(&'static str, RData)>>>>;

async fn name_server(zone: Zone) -> SocketAddr {
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (address, mut buffer) = (socket.local_addr().unwrap(), [0; 1_024]);
    tokio::spawn(async move {
        while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
            let mut message = Message::from_vec(&buffer[..length]).unwrap().into_response();
            let query = message.queries[0].clone();
            let records = zone.lock().unwrap().clone();
            let has = |marker: &str| {
                let mut of_type =
                    records.iter().flatten().filter(|(_, data)| query.query_type() == data.record_type());
                of_type.any(|(name, _)| *name == marker)
            };
            if has(&format!("hangs {}", query.name())) {
                continue;
            }
            let fails = has("fails") || has(&format!("fails {}", query.name()));

            match records {
                None => message.metadata.response_code = ResponseCode::ServFail,
                Some(_) if fails => message.metadata.response_code = ResponseCode::ServFail,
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

const SRV_NAME: &str = "_http._tcp.svc.test.";

fn srv(priority: u16, port: u16, target: &str) -> (&'static str, RData) {
    (SRV_NAME, RData::SRV(SRV::new(priority, 1, port, Name::from_ascii(target).unwrap())))
}

fn zone_of(records: &[(&'static str, RData)]) -> Zone {
    Zone::new(Some(records.to_vec()).into())
}

fn replace(zone: &Zone, records: &[(&'static str, RData)]) {
    *zone.lock().unwrap() = Some(records.to_vec());
}

/// A caller that follows `source` in `zone`.
async fn following(source: Dns, zone: &Zone) -> Rig {
    let source = source.name_server(name_server(zone.clone()).await).interval(ms(10));
    Rig::of(builder("caller", &[], "").source(source)).await
}

async fn comes_to_reach(rig: &Rig, hosts: &str) {
    eventually(hosts, async || rig.reach("/", &[]).await == hosts).await;
}

#[tokio::test]
async fn a_failing_family_keeps_its_addresses_while_the_other_moves_and_is_reported_once() {
    // The address of the family that fails, and two of the other with the hosts that are then reached.
    for (kept, first, moves) in [
        ("127.0.0.2", "::1", [("::2", "127.0.0.2 [::2]"), ("::3", "127.0.0.2 [::3]")]),
        ("::1", "127.0.0.2", [("127.0.0.3", "127.0.0.3 [::1]"), ("127.0.0.4", "127.0.0.4 [::1]")]),
    ] {
        let zone = zone_of(&[("svc.test.", address(kept)), ("svc.test.", address(first))]);
        let rig = following(Dns::addresses("svc", "svc.test.", 81), &zone).await;

        for (moved, hosts) in moves {
            replace(&zone, &[("fails", address(kept)), ("svc.test.", address(moved))]);
            comes_to_reach(&rig, hosts).await;
        }
        assert!(rig.governance.reload_error().unwrap().contains("A of svc.test."));
        assert_eq!(metric(&rig.governance.metrics(), &["failed_reloads"]), 1.0);

        replace(&zone, &[("svc.test.", address("127.0.0.9"))]);
        comes_to_reach(&rig, "127.0.0.9").await;
        eventually("the recovery", async || rig.governance.reload_error().is_none()).await;
    }
}

#[tokio::test]
async fn an_srv_target_that_fails_or_hangs_keeps_its_address_and_holds_up_no_other() {
    for marker in ["fails a.test.", "hangs a.test."] {
        let records = [srv(1, 81, "a.test."), srv(1, 81, "b.test.")];
        let with = |hosts: [(&'static str, RData); 2]| [records.clone(), hosts].concat();
        let zone = zone_of(&with([("a.test.", address("127.0.0.2")), ("b.test.", address("127.0.0.3"))]));
        let rig = following(Dns::srv("svc", SRV_NAME), &zone).await;

        for moved in ["127.0.0.4", "127.0.0.5", "127.0.0.6", "127.0.0.7"] {
            replace(&zone, &with([(marker, address("0.0.0.0")), ("b.test.", address(moved))]));
            comes_to_reach(&rig, &format!("127.0.0.2 {moved}")).await;
        }
    }
}

#[tokio::test]
async fn a_process_starts_with_what_resolves_and_not_if_nothing_does() {
    let failing = [srv(1, 81, "a.test."), ("fails a.test.", address("0.0.0.0"))];
    let working = [srv(1, 81, "b.test."), srv(1, 0, "b.test."), ("b.test.", address("127.0.0.3"))];

    let rig = following(Dns::srv("svc", SRV_NAME), &zone_of(&[&failing[..], &working].concat())).await;
    assert_eq!(rig.reach("/", &[]).await, "127.0.0.3");
    assert!(rig.governance.reload_error().unwrap().contains("A of a.test."));

    let source = Dns::srv("svc", SRV_NAME).name_server(name_server(zone_of(&failing)).await);
    let error = builder("caller", &[], "").source(source).build().await.unwrap_err();
    assert!(error.to_string().contains("A of a.test."), "{error}");
}

#[tokio::test]
async fn an_srv_backup_serves_while_the_better_target_has_no_address() {
    let without_main =
        [srv(10, 81, "main.test."), srv(20, 81, "spare.test."), ("spare.test.", address("127.0.0.3"))];
    let with_main = [&without_main[..], &[("main.test.", address("127.0.0.2"))]].concat();
    let zone = zone_of(&with_main);
    let rig = following(Dns::srv("svc", SRV_NAME), &zone).await;
    assert_eq!(rig.reach("/", &[]).await, "127.0.0.2");

    replace(&zone, &without_main);
    comes_to_reach(&rig, "127.0.0.3").await;
    replace(&zone, &with_main);
    comes_to_reach(&rig, "127.0.0.2").await;
}

#[tokio::test]
async fn an_srv_backup_serves_while_the_better_target_refuses_connections() {
    let named = |name: &'static str| axum::Router::new().fallback(async move || name);
    let main = spare_port();
    let spare = serve(named("spare")).await;
    let zone = zone_of(&[
        srv(10, main.port(), "host.test."),
        srv(20, spare.port(), "host.test."),
        // An address that is listed twice has the better priority.
        srv(30, main.port(), "host.test."),
        ("host.test.", address("127.0.0.1")),
    ]);
    let client = following(Dns::srv("svc", SRV_NAME), &zone).await.governance.client();

    for _ in 0..20 {
        assert_eq!(ask(&client, "POST /", &[]).await, "spare");
    }
    let socket = tokio::net::TcpListener::bind(main).await.unwrap();
    tokio::spawn(axum::serve(socket, named("main")).into_future());
    eventually("calls return", async || ask(&client, "/", &[]).await == "main").await;
    for _ in 0..20 {
        assert_eq!(ask(&client, "/", &[]).await, "main");
    }
}
