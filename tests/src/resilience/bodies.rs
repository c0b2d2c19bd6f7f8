//! Bodies that are replayed, read ahead or watched.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, stream};
use http::Request;
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use liveway::Body;
use tower::{Layer, ServiceExt};

use super::retries::failover;
use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn a_retry_sends_everything_once_however_much_was_read_before() {
    for frames_read in 0..=4 {
        let (rig, attempts, earlier) = (
            failover("retry: 1, errorCodes: [500]", "a b").await,
            Arc::new(AtomicUsize::new(0)),
            Arc::new(Mutex::new(None)),
        );
        let kept = earlier.clone();
        let backend = tower::service_fn(move |request: Request<Body>| {
            let (is_first, kept) = (attempts.fetch_add(1, Ordering::Relaxed) == 0, kept.clone());
            async move {
                let (head, mut body) = request.into_parts();
                if is_first {
                    for _ in 0..frames_read {
                        body.frame().await;
                    }
                    *kept.lock().unwrap() = Some(body);
                    return Ok::<_, liveway::CallError>(response(500, &[], ""));
                }
                let (body, consumers) =
                    (body.collect().await?, head.headers.get_all("x-service-consumer").iter().count());
                let text = format!(
                    "{:?} {:?} {:?} {consumers} {:?}",
                    body.trailers().cloned(),
                    head.headers["mine"],
                    head.extensions.get::<u8>(),
                    body.to_bytes()
                );
                Ok(response(200, &[], text))
            }
        });
        let mut request = request("POST /", &[("mine", "1")])
            .map(|_| streamed([data("ab"), data("cd"), trailers(&[("sum", "4")])]));
        request.extensions_mut().insert(7u8);
        assert_eq!(
            send(&rig.governance.client_layer().layer(backend), request).await.text,
            r#"Some({"sum": "4"}) "1" Some(7) 1 b"abcd""#
        );
        let mut first = earlier.lock().unwrap().take().unwrap();
        assert!(first.frame().await.unwrap().is_err(), "the first attempt must not go on to a clean end");
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_cap_the_request_goes_on_and_only_retrying_ends() {
    for (length, attempts) in [(65_536, 2), (65_537, 1)] {
        let rig = failover("retry: 1, errorCodes: [500]", "a b").await;
        let body = streamed([data(vec![7; 60_000]), data(vec![7; length - 60_000])]);
        assert_eq!(
            send(&rig.script(|_| Act::Status(500)).client, request("POST /", &[]).map(|_| body)).await.status,
            500
        );
        assert_eq!(Vec::from_iter(rig.seen().iter().map(|seen| seen.body.len())), vec![length; attempts]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_attempt_streams_at_once_and_only_failover_keeps_the_bytes() {
    for (kind, is_kept) in [("failover", true), ("failfast", false)] {
        let ((sender, body), chunk) = (piped(), bytes::Bytes::from(vec![1; 100]));
        sender.send(data(chunk.clone())).unwrap();
        let probe = Arc::new(chunk);
        let backend = tower::service_fn(move |mut request: Request<Body>| {
            let probe = probe.clone();
            async move {
                request
                    .body_mut()
                    .frame()
                    .await
                    .unwrap()
                    .map(drop)
                    .map(|()| response(200, &[], (!probe.is_unique()).to_string()))
            }
        });
        let client = Rig::new(&format!("clusterPolicy: {{type: {kind}}}"), "a")
            .await
            .governance
            .client_layer()
            .layer(backend);
        assert_eq!(send(&client, request("POST /", &[]).map(|_| body)).await.text, is_kept.to_string());
    }
}

#[tokio::test(start_paused = true)]
async fn a_code_is_read_from_a_bounded_body_that_is_handed_on_whole() {
    const JSON: &str = "Application/JSON; charset=utf-8";
    let retry = "retry: 1, errorCodes: [BUSY, 500], codePolicy: {parser: JsonPath, expression: $.code, contentTypes: [application/json]},
                 errorMessages: [later], messagePolicy: {parser: ValuePath, expression: error.text, statuses: [400]}";
    let large = format!(r#"{{"code": "BUSY", "pad": "{}"}}"#, "x".repeat(100_000));
    for (status, kind, text, attempts) in [
        (200, JSON, r#"{"code": "BUSY"}"#, 2),
        (200, JSON, r#"{"code": 500}"#, 2),
        (200, JSON, r#"{"code": "FINE"}"#, 1),
        (500, JSON, r#"{"code": "FINE"}"#, 1),
        (500, JSON, "<html>", 2),
        (200, "text/plain", r#"{"code": "BUSY"}"#, 1),
        (400, JSON, r#"{"error": {"text": "try later"}}"#, 2),
        (404, JSON, r#"{"error": {"text": "try later"}}"#, 1),
        (200, JSON, &large, 1),
    ] {
        let (rig, owned) = (failover(retry, "a b").await, text.to_owned());
        rig.script(move |_| {
            Act::Answer(response(
                status,
                &[("content-type", kind)],
                streamed(owned.as_bytes().chunks(999).map(|chunk| data(chunk.to_vec()))),
            ))
        });
        assert_eq!(
            (send(&rig.client, request("/", &[])).await.text.as_str(), rig.seen().len()),
            (text, attempts)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_code_policy_does_not_hold_up_a_stream() {
    let retry = "retry: 1, errorCodes: [BUSY], codePolicy: {parser: JsonPath, expression: $.code}";
    for (field, start, held_for) in [
        (("content-type", "Text/Event-Stream; charset=utf-8"), "", 0),
        (("content-type", "application/x-ndjson"), "", 0),
        (("content-encoding", "gzip"), "", 0),
        (("content-type", "text/plain"), "the first line of a log\n", 25),
        (("content-type", "application/json"), "{\"event\": 1}\n", 25),
        (("content-type", "application/json"), "{\"code\": ", 1_000),
    ] {
        let rig = failover(retry, "a").await;
        rig.script(move |_| {
            let endless = stream::iter([data(start)]).chain(stream::pending());
            Act::Answer(response(200, &[field], Body::new(StreamBody::new(endless))))
        });

        let started = tokio::time::Instant::now();
        let _response = rig.client.clone().oneshot(request("/", &[])).await.unwrap();
        assert_eq!(started.elapsed(), ms(held_for), "{field:?} {start}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrapped_body_tells_the_truth_about_its_end_and_its_size() {
    let rig = failover(
        "retry: 1, timeout: 1000, errorCodes: [1], codePolicy: {parser: JsonPath, expression: $.code}",
        "a",
    )
    .await;
    let (governance, _) = guarded("concurrencyLimitPolicies: [{maxConcurrency: 9}]").await;
    let both = governance.server_layer().layer(rig.client.clone());
    let hints = async |line| {
        let body = both.clone().oneshot(request(line, &[])).await.unwrap().into_body();
        (body.is_end_stream(), body.size_hint().exact(), body.collect().await.unwrap().trailers().is_some())
    };
    rig.script(|_| Act::Answer(trailers_only("5", &[])));
    assert_eq!(hints(PLACE).await, (true, Some(0), false));
    rig.script(|_| Act::Answer(grpc_response("0")));
    assert_eq!(hints(PLACE).await, (false, None, true));
    rig.script(|_| Act::Answer(response(200, &[], "{}")));
    assert_eq!(hints("/").await, (false, Some(2), false));
}
