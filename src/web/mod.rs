//! The web outlet: a page, its JSON, and Prometheus metrics. It is read-only, so commands keep their one path.

mod access;
mod api;
mod metrics;
mod trends;

use std::sync::{Arc, Mutex};

use anyhow::Context;
use axum::Router;
use axum::http::header;
use axum::routing::get;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use self::trends::Trends;
use crate::config::Http;
use crate::hub::Hub;
use crate::servers::Serving;
use crate::time::{ms, secs};

const ASSETS: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/app.css", "text/css; charset=utf-8", include_str!("page/app.css")),
    ("/app.js", "text/javascript; charset=utf-8", include_str!("page/app.js")),
    ("/parts.js", "text/javascript; charset=utf-8", include_str!("page/parts.js")),
    ("/views.js", "text/javascript; charset=utf-8", include_str!("page/views.js")),
    ("/words.js", "text/javascript; charset=utf-8", include_str!("page/words.js")),
];

#[derive(Clone)]
struct Site {
    hub: Hub,
    trends: Arc<Mutex<Trends>>,
}

pub(crate) async fn bind(settings: Arc<Http>, hub: Hub) -> anyhow::Result<Serving> {
    let listener =
        TcpListener::bind(settings.listen).await.with_context(|| format!("cannot listen on {}", settings.listen))?;
    tracing::info!("http: serving http://{}/", listener.local_addr()?);
    let site = Site { hub, trends: Arc::default() };
    let assets = ASSETS.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(([(header::CONTENT_TYPE, kind)], text)))
    });
    let router = (assets.route("/metrics", get(metrics::serve)).merge(api::routes()))
        .layer(axum::middleware::from_fn_with_state(settings.clone(), access::guard))
        .route("/healthz", get(api::healthz))
        .with_state(site.clone());
    Ok(Box::pin(async move {
        tokio::join!(trends::keep(&site), accept(listener, router, settings.max_connections));
    }))
}

async fn accept(listener: TcpListener, router: Router, most: usize) {
    let places = Arc::new(Semaphore::new(most));
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            sleep(ms(100)).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            let full =
                b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 5\r\nContent-Length: 0\r\n\r\n";
            timeout(ms(10), stream.write_all(full)).await.ok();
            continue;
        };
        let service = TowerToHyperService::new(router.clone());
        tokio::spawn(async move {
            stream.set_nodelay(true).ok();
            let mut http = hyper::server::conn::http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(secs(10)).max_buf_size(16 * 1024);
            let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
            // Nobody keeps a place for good, not even by reading slowly.
            if timeout(secs(60), &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                timeout(secs(10), connection).await.ok();
            }
            drop(place);
        });
    }
}
