//! The queries of a pass.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use cascache_core::{Error, ErrorKind};

use super::{connection::Connection, cursor::Saved, progress::Found};
use crate::{
    driver::{Effect, Statement, Texts, has_code, is_outage, within},
    log::{Database, PAGE_ROWS, Page, Point, Rows, Span, Status, of_namespaces, skip_past},
    watch::{Catalog, CatalogCheck, WatchDialect},
};

/// The most rows of the log that one pass looks at.
pub(super) const MAX_SCANNED: usize = 250_000;

/// How much a pass asks for. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Depth {
    Log,
    Cursors,
    Catalog,
}

/// What a pass asks about.
#[derive(Default)]
pub(super) struct Subjects {
    pub(super) namespaces: BTreeSet<String>,
    pub(super) cursor_names: Vec<String>,
}

/// What a pass has learnt.
pub(super) struct Answer {
    pub(super) status: Arc<Status>,
    /// The point after which the log has been read, unless the log does not lead on from there.
    pub(super) since: Option<Arc<Point>>,
    found: HashMap<String, Found>,
    /// What goes for every other namespace.
    otherwise: Found,
    pub(super) saved: Option<HashMap<String, Saved>>,
    pub(super) catalog: Option<Arc<Catalog>>,
}

pub(super) struct Reader<DB: WatchDialect> {
    pub(super) database: Arc<Database<DB>>,
    /// This process's name as a leader. A clash would only make two processes do the same work.
    pub(super) me: u32,
    pub(super) connection: Connection<DB>,
    may_write_token: AtomicBool,
    catalog: CatalogCheck,
}

impl Answer {
    fn new(status: Arc<Status>) -> Self {
        let (found, otherwise) = (HashMap::new(), Found::Nothing);
        Self { status, since: None, found, otherwise, saved: None, catalog: None }
    }

    pub(super) fn found(&self, namespace: &str) -> &Found {
        self.found.get(namespace).unwrap_or(&self.otherwise)
    }

    /// The namespaces that have new rows, unless any may have.
    pub(super) fn changed(&self) -> Option<Vec<&str>> {
        let is_complete = self.since.is_some() && matches!(self.otherwise, Found::Nothing);
        is_complete.then(|| self.found.keys().map(String::as_str).collect())
    }
}

impl<DB: WatchDialect> Reader<DB> {
    pub(super) fn new(database: Arc<Database<DB>>) -> Self {
        Self {
            database,
            me: fastrand::u32(1..),
            connection: Connection::new(),
            may_write_token: AtomicBool::new(true),
            catalog: CatalogCheck::default(),
        }
    }

    /// Asks what has happened since the last pass, which found `known`.
    pub(super) async fn ask(
        &self,
        known: Option<&Arc<Status>>,
        subjects: &Subjects,
        depth: Depth,
    ) -> Result<Answer, Error> {
        let is_simple =
            depth == Depth::Log || depth == Depth::Cursors && subjects.cursor_names.is_empty();
        let called = match known.filter(|_| is_simple) {
            Some(known) => self.call_since(known).await?,
            None => None,
        };
        let (mut answer, first) = match called {
            Some((status, page)) => (Answer::new(status), page),
            None => (Box::pin(self.survey(subjects, depth)).await?, None),
        };
        if let Some(known) = known.filter(|known| known.point == answer.status.point) {
            let point = Arc::clone(&known.point);
            if !Arc::ptr_eq(known, &answer.status) {
                answer.status = Arc::new(Status { point, ..Status::clone(&answer.status) });
            }
            return Ok(Answer { since: Some(Arc::clone(&known.point)), ..answer });
        }
        match known.filter(|known| known.point.gap(&answer.status.point).is_none()) {
            Some(known) => Box::pin(self.list(&known.point, first, subjects, answer)).await,
            None if depth == Depth::Catalog => Ok(answer),
            None => Box::pin(self.survey(subjects, Depth::Catalog)).await,
        }
    }

    /// The next rows of `spans` for these namespaces, or `None` if some may have been pruned. The
    /// spans end at `point`.
    pub(super) async fn page<'a>(
        &self,
        point: &Point,
        spans: &[Span],
        namespaces: impl Iterator<Item = &'a str>,
    ) -> Result<Option<Page>, Error> {
        let Some(first) = spans.first() else { return Ok(Some(Page::default())) };
        let (log, filter) = (&self.database.log, of_namespaces::<DB>(namespaces));
        // The status is read last, since the horizon moves before the rows below it go.
        let query = |ascii_only| {
            let scan = Page::scan::<DB>(log, spans, &filter, ascii_only);
            self.database.query(&format!("{scan}; {}", DB::status(log)))
        };
        let mut rows = match self.run(query(false)).await {
            Err(error) if has_code(error.downcast_ref(), DB::is_unreadable) => {
                self.run(query(true)).await?
            }
            rows => rows?,
        };
        let status = Status::of_row(rows.pop().as_ref())?;
        if point.gap(&status.point).is_some() {
            let message = "the database restarted, failed over or was emptied during a pass";
            return Err(Error::new(ErrorKind::Store, message));
        }
        (first.txids.start >= status.horizon).then(|| Page::of_scan(rows)).transpose()
    }

    /// Runs bookkeeping, so that passes wait behind it briefly or not at all.
    pub(super) async fn write(&self, sql: String) -> Result<Vec<Texts>, Error> {
        if DB::HAS_ONE_WRITER {
            return self.database.write(sql).await;
        }
        let sql = DB::limit_lock_waits(self.database.options.max_wait) + &sql;
        self.run(self.database.bookkeeping(&sql)).await
    }

    /// The one round trip of most passes: the status, and the first page of what is new. It is
    /// `None` if the function is missing or refuses, and plain queries then find out more.
    async fn call_since(
        &self,
        known: &Arc<Status>,
    ) -> Result<Option<(Arc<Status>, Option<Page>)>, Error> {
        let Some(call) = DB::since(&self.database.log, known) else { return Ok(None) };
        let statement = match self.connection.is_reserved() && !known.is_serializable {
            true => Statement { is_bare: true, ..Statement::of_texts(Effect::Read, call) },
            false => self.database.query(&call),
        };
        match self.run(statement).await {
            Ok(rows) if rows.is_empty() => Ok(Some((Arc::clone(known), None))),
            Ok(mut rows) => {
                let status = Status::of_row(Some(&rows.remove(0)))?;
                Ok(Some((Arc::new(status), Some(Page::of_fields(rows)?))))
            }
            Err(error) if is_outage::<DB>(&error) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// Reads the status and whatever else `depth` asks for, but none of the log's rows.
    async fn survey(&self, subjects: &Subjects, depth: Depth) -> Result<Answer, Error> {
        let answer = self.survey_once(subjects, depth).await?;
        match depth == Depth::Catalog && !answer.status.has_token && self.write_token().await {
            true => self.survey_once(subjects, depth).await,
            false => Ok(answer),
        }
    }

    async fn survey_once(&self, subjects: &Subjects, depth: Depth) -> Result<Answer, Error> {
        let (database, log) = (&self.database, &self.database.log);
        let has_cursors = depth >= Depth::Cursors && !subjects.cursor_names.is_empty();
        // The cursors come first, so that none is ahead of the status.
        let cursors = has_cursors.then(|| database.saved_cursors(&subjects.cursor_names, self.me));
        let question = || self.catalog.question::<DB>(log, &subjects.namespaces);
        let question = (depth == Depth::Catalog).then(question);
        let catalog = question.as_ref().map(|question| question.sql.clone());
        let queries: Vec<_> = cursors.into_iter().chain([DB::status(log)]).chain(catalog).collect();
        let mut statement = database.query(&queries.join("; "));
        // With one writer there is no pooler, and the status alone is every pass's query.
        statement.is_common = DB::HAS_ONE_WRITER && queries.len() == 1;
        statement.is_bare = DB::HAS_ONE_WRITER && self.connection.is_reserved();
        let mut rows = self.run(statement).await?;
        // The status is the first row with a single column.
        let at = rows.iter().position(|row| row.len() == 1).unwrap_or(rows.len());
        let mut answer = Answer::new(Arc::new(Status::of_row(rows.get(at))?));
        let catalog = rows.drain(at..).skip(1).collect();
        if let Some(question) = question {
            answer.catalog = self.catalog.answer(question, catalog)?;
            if answer.catalog.is_none() {
                return Box::pin(self.survey_once(subjects, depth)).await;
            }
        }
        answer.saved = has_cursors.then(|| Saved::by_name(rows)).transpose()?;
        Ok(answer)
    }

    /// Returns whether there is a token now. A role that may not write one follows without it.
    pub(super) async fn write_token(&self) -> bool {
        if !self.may_write_token.load(Relaxed) {
            return false;
        }
        let write = self.write(self.database.new_token());
        let written = within(self.database.options.max_wait, write).await;
        if matches!(&written, Some(Err(error)) if !is_outage::<DB>(error)) {
            self.may_write_token.store(false, Relaxed);
        }
        matches!(written, Some(Ok(_)))
    }

    /// Lists each namespace's rows since `known`. It leaves out a namespace that has a page of them
    /// or more, so that one cache's backlog is no other's.
    async fn list(
        &self,
        known: &Arc<Point>,
        mut page: Option<Page>,
        subjects: &Subjects,
        mut answer: Answer,
    ) -> Result<Answer, Error> {
        let now = Arc::clone(&answer.status.point);
        let mut spans = now.position.since(&known.position);
        if spans.first().is_some_and(|first| first.txids.start < answer.status.horizon) {
            return Ok(answer);
        }
        let (mut listed, mut scanned) = (HashMap::<String, Rows>::new(), 0);
        loop {
            let is_open = |name: &&String| listed.get(*name).is_none_or(|it| it.count < PAGE_ROWS);
            let page = match page.take() {
                Some(page) => page,
                None => {
                    let open: Vec<_> = subjects.namespaces.iter().filter(is_open).collect();
                    if open.is_empty() {
                        break;
                    }
                    let names = open.into_iter().map(String::as_str);
                    let Some(page) = self.page(&now, &spans, names).await? else {
                        return Ok(answer);
                    };
                    page
                }
            };
            for (namespace, rows) in page.namespaces {
                listed.entry(namespace).and_modify(|it| it.add(&rows)).or_insert(rows);
            }
            scanned += page.scanned;
            let Some(last) = page.last.filter(|_| page.is_full) else { break };
            if scanned >= MAX_SCANNED {
                (answer.otherwise, listed) = (Found::Unlisted { scanned }, HashMap::new());
                break;
            }
            skip_past(&mut spans, last);
        }
        let found = |rows: Rows| match rows.count < PAGE_ROWS {
            true => Found::Rows(Arc::new(rows)),
            false => Found::Unlisted { scanned: 0 },
        };
        answer.found = listed.into_iter().map(|(name, rows)| (name, found(rows))).collect();
        Ok(Answer { since: Some(Arc::clone(known)), ..answer })
    }

    async fn run(&self, statement: Statement) -> Result<Vec<Texts>, Error> {
        self.connection.run(&self.database.runner, statement).await
    }
}
