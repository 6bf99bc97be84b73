//! The frame around every page, its links, and the pages that have no subject of their own.

use axum::{
    http::{
        HeaderValue, StatusCode,
        header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, SET_COOKIE, WWW_AUTHENTICATE},
    },
    response::{Html, IntoResponse, Response},
};
use maud::{DOCTYPE, Markup, html};

use super::{FILES, SIGN_IN, STYLE, USAGE};
use crate::{
    hadoop::exception::Exception,
    http::{PublicAddress, encode_path},
};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";
const ICON: &str = "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 16 16'%3E\
                    %3Ccircle cx='8' cy='8' r='6' fill='none' stroke='%233b6fd4' stroke-width='3'/%3E%3C/svg%3E";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tab {
    Cluster,
    Files,
    Usage,
    Neither,
}

pub(super) struct PageFrame {
    prefix: String,
    secure: bool,
    pub user: Option<String>,
    /// Whether links have to carry `user.name`.
    pub names_user: bool,
    pub cookie: Option<HeaderValue>,
    /// The seconds after which the page loads itself again.
    pub refresh: Option<u8>,
}

impl PageFrame {
    pub fn new(address: &PublicAddress, secure: bool) -> Self {
        Self {
            prefix: address.prefix.clone(),
            secure,
            user: None,
            names_user: false,
            cookie: None,
            refresh: None,
        }
    }

    pub fn link(&self, path: &str, parameters: &[(&str, &str)]) -> String {
        let user = self.user.as_deref().filter(|_| self.names_user);
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(parameters)
            .extend_pairs(user.map(|user| ("user.name", user)));
        let query = query.finish();
        let separator = if query.is_empty() { "" } else { "?" };
        format!("{}{}{separator}{query}", self.prefix, encode_path(path))
    }

    pub fn file_link(&self, path: &str, parameters: &[(&str, &str)]) -> String {
        self.link(&format!("{FILES}{path}"), parameters)
    }

    pub fn page(&self, title: &str, tab: Tab, content: Markup) -> Response {
        let current = |this| (tab == this).then_some("page");
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if let Some(seconds) = self.refresh { meta http-equiv="refresh" content=(seconds); }
                    title { (title) " · ReckonFS" }
                    link rel="icon" href=(ICON);
                    link rel="stylesheet" href={ (self.prefix) (STYLE) };
                }
                body {
                    header {
                        a.brand href=(self.link("/", &[])) { "ReckonFS" }
                        nav {
                            a href=(self.link("/", &[])) aria-current=[current(Tab::Cluster)] { "Cluster" }
                            a href=(self.file_link("/", &[])) aria-current=[current(Tab::Files)] { "Files" }
                            a href=(self.link(USAGE, &[])) aria-current=[current(Tab::Usage)] { "Usage" }
                        }
                        @if let Some(user) = &self.user { (self.user_form(user, tab)) }
                    }
                    main { (content) }
                }
            }
        };
        let headers = [
            (CONTENT_SECURITY_POLICY, POLICY),
            (REFERRER_POLICY, "same-origin"),
        ];
        let mut response = (headers, Html(page.into_string())).into_response();
        response
            .headers_mut()
            .extend(self.cookie.clone().map(|cookie| (SET_COOKIE, cookie)));
        response
    }

    fn user_form(&self, user: &str, tab: Tab) -> Markup {
        html! {
            @if self.secure {
                form method="post" action={ (self.prefix) (SIGN_IN) } { span { (user) } button { "Sign out" } }
            } @else if tab != Tab::Cluster {
                form {
                    label { "Browse as " input name="user.name" value=(user) size="10"; }
                    button { "Switch" }
                }
            }
        }
    }

    pub fn failure(&self, exception: &Exception) -> Response {
        let status = exception.class.status();
        let title = status.canonical_reason().unwrap_or("Failed");
        let content = html! { section.verdict.bad { h1 { (title) } p { (exception.message) } } };
        (status, self.page(title, Tab::Neither, content)).into_response()
    }

    pub fn sign_in(&self, refusal: Option<&String>) -> Response {
        let content = html! {
            section.card.narrow {
                h1 { "Sign in" }
                p { "This cluster needs a token. An operator makes one with " code { "reckon token create" } "." }
                @if let Some(refusal) = refusal { p.alarm role="alert" { (refusal) } }
                form method="post" action={ (self.prefix) (SIGN_IN) } {
                    input type="password" name="token" aria-label="Token" placeholder="Token" required autofocus;
                    button.primary { "Sign in" }
                }
            }
        };
        let page = self.page("Sign in", Tab::Neither, content);
        (
            StatusCode::UNAUTHORIZED,
            [(WWW_AUTHENTICATE, "Bearer")],
            page,
        )
            .into_response()
    }
}
