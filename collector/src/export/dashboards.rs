//! The dashboards that the program carries, and their import into Kibana or OpenSearch Dashboards.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use catchment_protocol::one_line;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Certificate, Client, Response, redirect};
use serde_json::Value;

use super::ClusterSettings;
use super::cluster::unreachable;
use super::indices::Family;

const TIMEOUT: Duration = Duration::from_secs(60);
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
    Ok(Family::ALL.into_iter().fold(named, |text, family| {
        text.replace(&format!("\"dns-{}-*", family.name()), &format!("\"{}", prefix.pattern(family)))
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
    if let Some(tenant) = tenant {
        headers.insert("securitytenant", tenant.try_into().context("the tenant is not a plain name")?);
    }
    let mut client = Client::builder().default_headers(headers).timeout(TIMEOUT).no_proxy();
    for certificate in Certificate::from_pem_bundle(settings.certificates()?.unwrap_or_default().as_bytes())?
    {
        client = client.add_root_certificate(certificate);
    }
    let client = client.redirect(redirect::Policy::none()).build()?;
    let failed = |error: reqwest::Error| unreachable(&url, &error.into());

    let status = client.get(url.join("api/status")?).send().await.map_err(failed)?;
    let objects = saved_objects(identify(status).await?, settings)?;
    let body = format!(
        "--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"catchment.ndjson\"\r\n\
         Content-Type: application/ndjson\r\n\r\n{objects}\r\n--{BOUNDARY}--\r\n"
    );
    let request = client
        .post(url.join("api/saved_objects/_import?overwrite=true")?)
        .header(CONTENT_TYPE, format!("multipart/form-data; boundary={BOUNDARY}"));
    let response = request.body(body).send().await.map_err(failed)?;
    let (code, answer) = (response.status(), response.json::<Value>().await.unwrap_or_default());
    // Objects that fail to import come with HTTP 200.
    let said = answer.get("errors").or(answer.get("message")).map(Value::to_string).unwrap_or_default();
    ensure!(answer["success"] == true, "the import failed: {code} {}", one_line(&said));
    Ok(format!("{url}app/dashboards#/view/catchment-{}-traffic", settings.prefix()?))
}

async fn identify(status: Response) -> anyhow::Result<Viewer> {
    let (code, headers) = (status.status(), status.headers().clone());
    ensure!(![401, 403].contains(&code.as_u16()), "the login was refused ({code})");
    let answer = status.json::<Value>().await.unwrap_or_default();
    let version = answer["version"]["number"].as_str().unwrap_or_default();
    // A proxy may strip the headers. Kibana was at version 7 when OpenSearch Dashboards began at 1.
    match version.split('.').next().and_then(|major| major.parse::<u32>().ok()) {
        _ if headers.contains_key("osd-name") => Ok(Viewer::OpensearchDashboards),
        Some(..8) if headers.contains_key("kbn-name") => bail!("the dashboards need Kibana 8.14 or later"),
        _ if headers.contains_key("kbn-name") => Ok(Viewer::Kibana),
        Some(8..) => Ok(Viewer::Kibana),
        Some(_) => Ok(Viewer::OpensearchDashboards),
        None => bail!(
            "neither Kibana nor OpenSearch Dashboards answers there ({code}); give the address that you \
             open in a browser, usually on port 5601, without /app"
        ),
    }
}
