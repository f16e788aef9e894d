//! The dashboards that the program carries, and their import into Kibana or OpenSearch Dashboards.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use catchment_protocol::one_line;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Method, StatusCode};
use serde_json::Value;
use url::form_urlencoded;

use super::ClusterSettings;
use super::cluster::{client, unanswered};
use super::indices::IndexKind;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 4 << 20;
/// Without a tenant, OpenSearch Dashboards imports into the user's private one, which nobody else sees.
const SHARED_TENANT: &str = "global";
const OLDEST_KIBANA: (u32, u32) = (8, 14);
const BOUNDARY: &str = "catchment-saved-objects";

/// A program that shows dashboards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Viewer {
    Kibana,
    OpensearchDashboards,
}

/// The saved objects to import, as NDJSON, for the index prefix of these settings.
pub fn saved_objects(viewer: Viewer, settings: &ClusterSettings) -> anyhow::Result<String> {
    let prefix = settings.prefix()?;
    let text = match viewer {
        Viewer::Kibana => include_str!("../../../dashboards/kibana.ndjson"),
        Viewer::OpensearchDashboards => include_str!("../../../dashboards/opensearch-dashboards.ndjson"),
    };
    let named = text
        .replace("\"catchment-dns-", &format!("\"catchment-{prefix}-"))
        .replace("Catchment (dns)", &format!("Catchment ({prefix})"));
    Ok(IndexKind::ALL.into_iter().fold(named, |text, kind| {
        text.replace(&format!("\"dns-{}-*", kind.name()), &format!("\"{}", prefix.pattern(kind)))
    }))
}

/// Imports the dashboards at `url`, replacing earlier ones, with the credentials and `ca_file` of
/// `settings`. Returns the address of the first dashboard.
pub async fn install(url: &str, tenant: Option<&str>, settings: &ClusterSettings) -> anyhow::Result<String> {
    let (url, login) = settings.with_bare_urls().reach(url)?;
    let mut headers = login.headers()?;
    for name in ["kbn-xsrf", "osd-xsrf"] {
        headers.insert(name, "true".try_into()?);
    }
    // Kibana ignores this.
    let name =
        HeaderValue::try_from(tenant.unwrap_or(SHARED_TENANT)).context("the tenant is not a plain name")?;
    headers.insert("securitytenant", name);
    let client = client(headers, settings.certificates()?.as_deref(), TIMEOUT)?;
    let ask = async |path: &str, form: Option<String>| {
        let method = if form.is_some() { Method::POST } else { Method::GET };
        let fill = |request: reqwest::RequestBuilder| match form {
            Some(form) => {
                request.header(CONTENT_TYPE, format!("multipart/form-data; boundary={BOUNDARY}")).body(form)
            }
            None => request,
        };
        let failed = |error| unanswered(&url, &error);
        let incoming = client.send(method, url.join(path)?, fill).await.map_err(failed)?;
        let (code, headers) = (incoming.status(), incoming.headers().clone());
        ensure!(
            !code.is_redirection(),
            "{url} redirects ({code}), which is not followed; give the final address, and a login that needs no sign-in page"
        );
        let body = incoming.body(MAX_ANSWER_BYTES).await.map_err(failed)?;
        anyhow::Ok((code, headers, serde_json::from_slice::<Value>(&body).unwrap_or_default()))
    };

    let (code, headers, status) = ask("api/status", None).await?;
    let viewer = identify(code, &headers, &status)?;
    let objects = saved_objects(viewer, settings)?;
    let body = format!(
        "--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"catchment.ndjson\"\r\n\
         Content-Type: application/ndjson\r\n\r\n{objects}\r\n--{BOUNDARY}--\r\n"
    );
    let (code, _, answer) = ask("api/saved_objects/_import?overwrite=true", Some(body)).await?;
    // Objects that fail to import come with HTTP 200.
    let said = answer.get("errors").or(answer.get("message")).map(Value::to_string).unwrap_or_default();
    ensure!(answer["success"] == true, "the import failed: {code} {}", one_line(&said));

    // In a second space Kibana gives each object a new id.
    let id = format!("catchment-{}-traffic", settings.prefix()?);
    let mut results = answer["successResults"].as_array().into_iter().flatten();
    let dashboard = results.find(|result| result["type"] == "dashboard" && result["id"] == id.as_str());
    let id = dashboard.and_then(|result| result["destinationId"].as_str()).unwrap_or(&id);
    let escaped = |text: &str| String::from_iter(form_urlencoded::byte_serialize(text.as_bytes()));
    // Tenants come with the security plugin, which the status lists unless it is kept short.
    let may_have_tenants = tenant.is_some()
        || headers.contains_key("osd-name")
        || status["status"].to_string().contains("securityDashboards");
    let query = match viewer {
        Viewer::OpensearchDashboards if may_have_tenants => {
            format!("?security_tenant={}", escaped(tenant.unwrap_or(SHARED_TENANT)))
        }
        _ => String::new(),
    };
    Ok(format!("{url}app/dashboards{query}#/view/{}", escaped(id)))
}

fn identify(code: StatusCode, headers: &HeaderMap, status: &Value) -> anyhow::Result<Viewer> {
    ensure!(![401, 403].contains(&code.as_u16()), "the login was refused ({code})");
    let mut numbers =
        status["version"]["number"].as_str().unwrap_or_default().split('.').map(str::parse::<u32>);
    let mut next = || numbers.next()?.ok();
    let version = next().map(|major| (major, next().unwrap_or(0)));
    // A proxy may strip the headers. Kibana was at version 7 when OpenSearch Dashboards began at 1.
    let is_kibana = headers.contains_key("kbn-name") || version >= Some((8, 0));
    match version {
        _ if headers.contains_key("osd-name") => Ok(Viewer::OpensearchDashboards),
        Some(version) if is_kibana && version < OLDEST_KIBANA => {
            bail!("the dashboards need Kibana 8.14 or later")
        }
        _ if is_kibana => Ok(Viewer::Kibana),
        Some(_) => Ok(Viewer::OpensearchDashboards),
        None => bail!(
            "neither Kibana nor OpenSearch Dashboards answers there ({code}); give the address that you \
             open in a browser, usually on port 5601, without /app"
        ),
    }
}
