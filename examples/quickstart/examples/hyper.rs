//! A background job that calls a service for one user, through a hyper client of its own.

use http::Request;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::{ServiceBuilder, ServiceExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let governance = liveway::Governance::builder("reports").policy_dir("policy").build().await?;

    let my_hyper_client = Client::builder(TokioExecutor::new()).build_http();
    let client = ServiceBuilder::new().layer(governance.client_layer()).service(my_hyper_client);

    let body = String::new();
    let call = client.oneshot(Request::get("http://stock/items/7").body(body)?);
    let response = liveway::Context::new().with_user("alice").scope(call).await?;
    println!("{} {:?}", response.status(), response.into_body().collect().await?.to_bytes());
    Ok(())
}
