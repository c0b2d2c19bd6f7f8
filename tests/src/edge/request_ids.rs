//! The gateway keeps or sets `x-request-id`.

use liveway::gateway::Gateway;
use tower::layer::layer_fn;

use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn every_attempt_and_the_client_get_the_same_id() {
    let rig = Rig::new("", "").await;
    let backend = rig.backend.clone();
    let retries = service("clusterPolicy: {type: failover, retryPolicy: {retry: 1, errorCodes: [503]}}");
    let builder = builder("gateway", &[&retries], "a").attempt_layer(layer_fn(move |_| backend.clone()));
    let gateway = Gateway::new(&builder.build().await.unwrap());
    rig.script(|seen| if seen.number == 0 { Act::Status(503) } else { Act::Name });

    let too_long = "a".repeat(1_025);
    let mut ids = Vec::new();
    for sent in [Some("kept"), None, Some(""), Some(&too_long)] {
        let headers = Vec::from_iter(sent.map(|id| ("x-request-id", id)));
        let id = send(&gateway, request("/", &headers)).await.field("x-request-id").to_owned();
        assert_eq!(Vec::from_iter(rig.seen().iter().map(|seen| seen.header("x-request-id"))), [&id, &id]);
        assert!(!ids.contains(&id));
        ids.push(id);
    }
    assert_eq!(ids[0], "kept");
    assert!(ids[1..].iter().all(|id| id.len() == 36), "{ids:?}");

    let refused = send(&gateway, request("http://other/", &[("x-request-id", "kept")])).await;
    assert_eq!(
        [refused.field("x-liveway-refusal"), refused.field("x-request-id")],
        ["unknown_service", "kept"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_with_no_room_for_an_id_is_refused() {
    let gateway = Gateway::new(&govern("gateway", &[], "a").await);
    let mut request = request("/", &[]);
    let mut names = (0..).map(|number| http::HeaderName::try_from(format!("h{number}")).unwrap());
    while request.headers_mut().try_insert(names.next().unwrap(), 0.into()).is_ok() {}
    assert_eq!(send(&gateway, request).await.outcome(), "bad_request");
}
