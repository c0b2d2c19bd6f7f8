//! BFE's routes API: `GET` and `PATCH /products/{product}/routes`.

use std::fmt::Display;
use std::time::Duration;

use http::{Method, Response, StatusCode};
use liveway_policy::Document;
use liveway_policy::forward::Product;
use liveway_policy::load::load;
use serde_json::{Value as Json, json};

use crate::error::Error;
use crate::governance::Governance;
use crate::protocol::body::{Body, Peeked};
use crate::runtime::view::View;
use crate::status::operator_response;

const MAX_BODY_MIB: usize = 8;
const MAX_BODY_BYTES: usize = MAX_BODY_MIB << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// An error in BFE's terms: a status, and a message that starts with BFE's name for that status.
pub(super) struct ApiError {
    status: StatusCode,
    message: String,
}

impl ApiError {
    pub(super) fn unauthorized(detail: impl Display) -> Self {
        Self { status: StatusCode::UNAUTHORIZED, message: format!("Authenticate Fail: {detail}") }
    }

    fn method_not_allowed(detail: impl Display) -> Self {
        Self { status: StatusCode::METHOD_NOT_ALLOWED, message: format!("Method Not Allowed: {detail}") }
    }

    /// The request is at fault.
    fn invalid(detail: impl Display) -> Self {
        Self { status: StatusCode::UNPROCESSABLE_ENTITY, message: format!("Param Illegal: {detail}") }
    }

    /// The gateway, or the place where it stores the tables, is at fault.
    fn internal(detail: impl Display) -> Self {
        Self { status: StatusCode::INTERNAL_SERVER_ERROR, message: format!("Database Exception: {detail}") }
    }

    pub(super) fn into_response(self) -> Response<Body> {
        envelope(self.status, &self.message, Json::Null)
    }
}

/// Answers a request about one product's forwarding tables.
pub(super) async fn answer(
    governance: &Governance,
    product_name: &str,
    method: &Method,
    body: Body,
) -> Response<Body> {
    let view = governance.0.runtime.store.view.load_full();
    let Ok(Some(product)) = view.snapshot.policy.forwarding.product(Some(product_name)) else {
        return ApiError::invalid("Product Not Exist").into_response();
    };

    let tables = match *method {
        Method::GET => Ok(product.body()),
        Method::PATCH => patch(governance, product, body).await,
        _ => Err(ApiError::method_not_allowed("use GET or PATCH")),
    };
    match tables {
        Ok(tables) => envelope(StatusCode::OK, "success", tables),
        Err(error) => error.into_response(),
    }
}

/// The JSON object in which BFE wraps every answer.
fn envelope(status: StatusCode, message: &str, data: Json) -> Response<Body> {
    let body = json!({ "ErrNum": status.as_u16(), "ErrMsg": message, "Data": data });
    operator_response(status, "application/json", body.to_string())
}

/// Replaces the product's tables with those in `body`, and returns the new tables.
async fn patch(governance: &Governance, product: &Product, body: Body) -> Result<Json, ApiError> {
    let bytes = read_whole(body).await?;
    let submitted = compile(product, bytes).await?;
    check_clusters(&submitted, &governance.0.runtime.store.view.load())?;

    let tables = submitted.body();
    save(governance, product, submitted).await?;
    Ok(tables)
}

async fn read_whole(body: Body) -> Result<Vec<u8>, ApiError> {
    let mut peeked = Peeked::new(body);
    // A timeout leaves the body unfinished, which the check below finds.
    let _ = tokio::time::timeout(BODY_TIMEOUT, peeked.fill(MAX_BODY_BYTES)).await;

    let bytes = peeked.data();
    if !peeked.is_whole() || bytes.len() > MAX_BODY_BYTES {
        return Err(ApiError::invalid(format_args!(
            "the body must arrive whole within {BODY_TIMEOUT:?}, and be at most {MAX_BODY_MIB} MiB"
        )));
    }
    Ok(bytes)
}

/// Compiles the submitted tables on a blocking thread, since large ones would hold up other requests.
async fn compile(product: &Product, bytes: Vec<u8>) -> Result<Product, ApiError> {
    let name = product.name.clone();
    let compiling = tokio::task::spawn_blocking(move || Product::submitted(&name, &bytes));
    compiling.await.map_err(ApiError::internal)?.map_err(ApiError::invalid)
}

/// Every cluster that the tables forward to must be known and have an instance.
fn check_clusters(submitted: &Product, view: &View) -> Result<(), ApiError> {
    for cluster in submitted.clusters() {
        let name = &cluster.value;
        let Some(target) = view.snapshot.target(name) else {
            return Err(ApiError::invalid(format_args!("Cluster {name} Not Exist")));
        };
        if target.pool.members.is_empty() {
            return Err(ApiError::invalid(format_args!("Cluster {name} Not Ready: it has no instance")));
        }
    }
    Ok(())
}

/// Writes the submitted tables to the source that the current ones came from.
async fn save(governance: &Governance, current: &Product, submitted: Product) -> Result<(), ApiError> {
    let position = current.file().and_then(|file| governance.0.runtime.store.source_of(file));
    let Some(source) = position.and_then(|position| governance.0.writable.get(position)) else {
        return Err(ApiError::internal(
            "these tables come from neither a file nor etcd, and cannot be stored",
        ));
    };

    // The edit runs in a task of its own, so that a client that leaves cannot stop it half way.
    let editing = tokio::spawn(source.edit(move |stored| with_tables(stored, &submitted)));
    editing.await.map_err(Error::of_source).flatten().map_err(ApiError::internal)
}

/// The stored documents with the submitted tables in place of the product's own, if they still load then.
fn with_tables(stored: &[Document], submitted: &Product) -> Result<Vec<Document>, Error> {
    // What is stored may be newer than what is in force, so the product is looked up again.
    let policy = load(stored)?.policy;
    let stored_product = policy.forwarding.product(Some(&submitted.name)).ok().flatten();
    let Some(replacement) = stored_product.and_then(|product| product.replaced(submitted)) else {
        return Err(Error::of_source("the product is not stored any more"));
    };

    let edited: Vec<_> = stored
        .iter()
        .map(|document| if document.name() == replacement.name() { &replacement } else { document })
        .cloned()
        .collect();
    load(&edited)?;
    Ok(edited)
}
