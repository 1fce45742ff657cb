//! The web page, its JSON, and the report.

mod api;
pub(crate) mod report;
mod trends;

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::header;
use axum::routing::get;
use tokio::sync::Semaphore;

use self::trends::Trends;
use crate::hub::Hub;

const ASSETS: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/app.css", "text/css; charset=utf-8", include_str!("page/app.css")),
    ("/app.js", "text/javascript; charset=utf-8", include_str!("page/app.js")),
    ("/axes.js", "text/javascript; charset=utf-8", include_str!("page/axes.js")),
    ("/chart.js", "text/javascript; charset=utf-8", include_str!("page/chart.js")),
    ("/gateway.js", "text/javascript; charset=utf-8", include_str!("page/gateway.js")),
    ("/parts.js", "text/javascript; charset=utf-8", include_str!("page/parts.js")),
    ("/readiness.js", "text/javascript; charset=utf-8", include_str!("page/readiness.js")),
    ("/trend.js", "text/javascript; charset=utf-8", include_str!("page/trend.js")),
    ("/views.js", "text/javascript; charset=utf-8", include_str!("page/views.js")),
    ("/words.js", "text/javascript; charset=utf-8", include_str!("page/words.js")),
];

#[derive(Clone)]
struct Site {
    hub: Hub,
    trends: Arc<Mutex<Trends>>,
    reporting: Arc<Semaphore>,
}

pub(crate) fn routes(hub: Hub) -> Router {
    let site = Site { hub, trends: Arc::default(), reporting: Arc::new(Semaphore::new(1)) };
    tokio::spawn(trends::keep(site.clone()));
    let mut router = api::routes();
    for (path, kind, text) in ASSETS {
        router = router.route(path, get(([(header::CONTENT_TYPE, kind)], text)));
    }
    router.with_state(site)
}
