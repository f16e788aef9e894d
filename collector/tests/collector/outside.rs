//! Every outside service is read within bounds, and none can redirect credentials or data.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::header::CONTENT_ENCODING;
use axum::response::{IntoResponse, Redirect, Response};
use catchment_collector::analysis::exchanges::Download;
use catchment_collector::export::{self, ClusterSettings, dashboards};
use tokio_util::task::AbortOnDropHandle;

use crate::harness::{Fixture, MIDNIGHT, eventually, window};

type Answer = Arc<dyn Fn() -> Response + Send + Sync>;

async fn serve(router: Router) -> (String, AbortOnDropHandle<std::io::Result<()>>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (url, AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future())))
}

/// Answers that no reader may take, each with what its error must say.
fn harmful_answers(elsewhere: String) -> [(Answer, &'static str); 3] {
    let spaces = Bytes::from(vec![b' '; 1 << 20]);
    let mut bomb = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    (0..65).for_each(|_| bomb.write_all(&spaces).unwrap());
    let bomb = Bytes::from(bomb.finish().unwrap());
    let endless = move || futures_util::stream::repeat(Ok::<_, std::convert::Infallible>(spaces.clone()));
    [
        (Arc::new(move || Body::from_stream(endless()).into_response()), "KiB as sent"),
        (Arc::new(move || ([(CONTENT_ENCODING, "gzip")], bomb.clone()).into_response()), "once decompressed"),
        (Arc::new(move || Redirect::temporary(&elsewhere).into_response()), "not followed"),
    ]
}

/// Takes all that comes before a bulk request, and gives that one this answer.
fn cluster(answer: Answer) -> Router {
    let unowned = || async { (axum::http::StatusCode::NOT_FOUND, r#"{"found": false}"#) };
    Router::new()
        .route("/_bulk", axum::routing::post(move |_: Bytes| async move { answer() }))
        .route("/dns-owner/_doc/owner", axum::routing::get(unowned))
        .fallback(async |_: Bytes| "{}")
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_endless_or_inflating_or_redirecting_answer_is_an_error_that_names_it() {
    let strays = Arc::new(AtomicUsize::new(0));
    let counter = strays.clone();
    let (elsewhere, _server) =
        serve(Router::new().fallback(move || async move { counter.fetch_add(1, SeqCst).to_string() })).await;
    for (answer, cause) in harmful_answers(elsewhere) {
        let (url, _server) = serve(cluster(answer.clone())).await;
        let fixture = Fixture::with(|settings| settings.elasticsearch = ClusterSettings::at(url)).await;
        let (store, running) = (&fixture.collector.store, fixture.run());
        fixture.store("ams", "ns1", window(MIDNIGHT).row("192.0.2.1", "a4", 1, &[])).await;
        let problem = eventually("export waits", async || export::status(store).await.unwrap().problem).await;
        assert!(problem.message.contains(cause), "{problem}");
        fixture.store("ams", "ns1", window(MIDNIGHT + 60).row("192.0.2.1", "a4", 1, &[])).await;
        let status = export::status(store).await.unwrap();
        assert_eq!((status.backlog.parts, status.counts.created_documents), (2, 0));
        running.stop().await;

        let (url, _server) = serve(Router::new().fallback(move || async move { answer() })).await;
        let kibana = dashboards::install(&url, None, &ClusterSettings::default()).await.unwrap_err();
        assert!(format!("{kibana:#}").contains(cause), "{kibana:#}");
        let peeringdb = Download::new(&url, Some(&"key".into())).unwrap().run().await.err().unwrap();
        assert!(peeringdb.to_string().contains(cause), "{peeringdb}");
    }
    assert_eq!(strays.load(SeqCst), 0);
}
