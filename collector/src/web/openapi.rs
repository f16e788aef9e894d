//! The API's routes, and the document that is generated from them.

use axum::Router;
use axum::body::Bytes;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use utoipa::OpenApi;
use utoipa::openapi::path::{ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Object, Ref, ResponseBuilder, Type};
use utoipa_axum::router::OpenApiRouter;

use super::App;
use super::failure::Failure;

#[derive(OpenApi)]
#[openapi(
    info(title = "Catchment collector", description = "Traffic, analyses, alerts and the set-up of an anycast DNS fleet."),
    components(schemas(Failure)),
    security(("token" = []))
)]
struct Document;

pub(super) fn routes(sections: impl IntoIterator<Item = OpenApiRouter<App>>) -> Router<App> {
    let all =
        sections.into_iter().fold(OpenApiRouter::with_openapi(Document::openapi()), OpenApiRouter::merge);
    let (router, mut document) = all.split_for_parts();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);

    let failure = ResponseBuilder::new()
        .description("400 bad input, 401 no credentials, 403 read-only, 404 not found, 409 conflict, 412 changed meanwhile")
        .content("application/json", Content::new(Some(Ref::from_schema_name("Failure"))))
        .build();
    let if_match = ParameterBuilder::new()
        .name("If-Match")
        .parameter_in(ParameterIn::Header)
        .description(Some("The `ETag` of a GET or a dry run. The answer is 412 if it has changed since."))
        .schema(Some(Object::with_type(Type::String)))
        .build();
    for (path, item) in &mut document.paths.paths {
        let is_checked = super::versions::subject_of(path).is_some()
            && !path.ends_with("/test")
            && !path.ends_with("/take-over");
        let changes = [&mut item.put, &mut item.post, &mut item.patch, &mut item.delete];
        for operation in changes.into_iter().flatten().filter(|_| is_checked) {
            operation.parameters.get_or_insert_default().push(if_match.clone());
        }
        let operations = [&mut item.get, &mut item.put, &mut item.post, &mut item.patch, &mut item.delete];
        for operation in operations.into_iter().flatten() {
            operation.responses.responses.insert("default".into(), failure.clone().into());
        }
    }
    let json = Bytes::from(document.to_json().expect("the document has only text keys"));
    router.route("/api/v1/openapi.json", get(([(CONTENT_TYPE, "application/json")], json)))
}
