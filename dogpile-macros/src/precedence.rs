//! Keeps the precedence of an expression that `macro_rules` has put in.
//!
//! It arrives in an invisible group, which the compiler ignores once an attribute has taken it
//! apart. So `n * $x` with `1 + 1` would turn into `n * 1 + 1`. The tokens of a macro call keep
//! their meaning for as long as they are left whole.

use proc_macro2::{Delimiter, Group, Spacing, Span, TokenStream, TokenTree};
use syn::visit_mut::{self, VisitMut};
use syn::{Expr, ExprUnary};

/// Where it sees no group, syn prints the parentheses that the tree needs.
pub(crate) struct Ungroup;

impl VisitMut for Ungroup {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        while let Expr::Group(group) = expr {
            *expr = (*group.expr).clone();
        }
        visit_mut::visit_expr_mut(self, expr);
    }
}

/// Opens the groups around blocks and `let` statements, which syn would take for operands.
pub(crate) fn open_statements(tokens: TokenStream) -> TokenStream {
    let tokens = Vec::from_iter(tokens);
    let open = |(at, token): (usize, &TokenTree)| {
        let is_macro_call = matches!(&tokens[..at], [.., TokenTree::Ident(_), TokenTree::Punct(it)] if it.as_char() == '!');
        let Some(group) = with_invisible_group(token).filter(|_| !is_macro_call) else {
            return TokenStream::from(token.clone());
        };
        let inner = open_statements(group.stream());
        let is_statement = group.delimiter() == Delimiter::None
            && match &Vec::from_iter(inner.clone())[..] {
                [TokenTree::Group(only)] => only.delimiter() == Delimiter::Brace,
                [TokenTree::Ident(first), ..] => first == "let",
                _ => false,
            };
        if is_statement { inner } else { regrouped(group.delimiter(), group.span(), inner).into() }
    };
    tokens.iter().enumerate().map(open).collect()
}

/// For a macro call's tokens that have to be taken apart. A group gets parentheses only beside an
/// operator, since elsewhere it may be no expression at all.
pub(crate) fn keep_in_tokens(tokens: TokenStream) -> TokenStream {
    let tokens = Vec::from_iter(tokens);
    let rewrite = |(at, token): (usize, &TokenTree)| {
        let Some(group) = with_invisible_group(token) else { return token.clone() };
        let (delimiter, span) = if would_come_apart(&tokens[..at], group, &tokens[at + 1..]) {
            // Lints leave alone what a macro has made.
            (Delimiter::Parenthesis, Span::mixed_site().located_at(group.span()))
        } else {
            (group.delimiter(), group.span())
        };
        regrouped(delimiter, span, keep_in_tokens(group.stream()))
    };
    tokens.iter().enumerate().map(rewrite).collect()
}

/// Other groups are left as they are, since a new one has the same span for both its ends.
fn with_invisible_group(token: &TokenTree) -> Option<&Group> {
    let TokenTree::Group(group) = token else { return None };
    let has_one = group.delimiter() == Delimiter::None
        || group.stream().into_iter().any(|token| with_invisible_group(&token).is_some());
    has_one.then_some(group)
}

fn regrouped(delimiter: Delimiter, span: Span, inner: TokenStream) -> TokenTree {
    let mut group = Group::new(delimiter, inner);
    group.set_span(span);
    group.into()
}

fn would_come_apart(before: &[TokenTree], group: &Group, after: &[TokenTree]) -> bool {
    use Expr::{Assign, Binary, Cast, Closure, Lit, Range, RawAddr, Reference, Unary};
    let expr = syn::parse2(group.stream()).ok().filter(|_| group.delimiter() == Delimiter::None);
    let Some(mut expr) = expr else { return false };
    Ungroup.visit_expr_mut(&mut expr);
    match expr {
        // It may be a pattern or a generic argument, and only a method binds more tightly.
        Unary(ExprUnary { expr, .. }) if matches!(*expr, Lit(_)) => {
            matches!(after, [TokenTree::Punct(dot), TokenTree::Ident(_), ..] if dot.as_char() == '.')
        }
        Assign(_) | Binary(_) | Cast(_) | Closure(_) | Range(_) | RawAddr(_) | Reference(_)
        | Unary(_) => ends_in_operator(before) || starts_with_operator(after),
        _ => false,
    }
}

const OPERATORS: &str = "+-*/%^&|<>!.?";

/// Assignments and arrows bind too weakly to count.
fn ends_in_operator(tokens: &[TokenTree]) -> bool {
    let is_joint = |token: &TokenTree, any_of: &str| matches!(token, TokenTree::Punct(it) if it.spacing() == Spacing::Joint && any_of.contains(it.as_char()));
    match tokens {
        [.., first, TokenTree::Punct(last)] if last.as_char() == '=' => is_joint(first, "=!<>."),
        [.., first, TokenTree::Punct(last)] if last.as_char() == '>' => !is_joint(first, "=-"),
        [.., TokenTree::Punct(last)] => OPERATORS.contains(last.as_char()),
        [.., TokenTree::Ident(last)] => last == "mut",
        _ => false,
    }
}

/// A call and an index count too.
fn starts_with_operator(tokens: &[TokenTree]) -> bool {
    match tokens {
        [TokenTree::Punct(first), TokenTree::Punct(next), ..] if first.as_char() == '=' => {
            first.spacing() == Spacing::Joint && next.as_char() == '='
        }
        [TokenTree::Punct(first), ..] => OPERATORS.contains(first.as_char()),
        [TokenTree::Ident(first), ..] => first == "as",
        [TokenTree::Group(first), ..] => {
            matches!(first.delimiter(), Delimiter::Parenthesis | Delimiter::Bracket)
        }
        _ => false,
    }
}
