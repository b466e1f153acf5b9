//! Small questions about syntax trees, and small rewrites of them.

use proc_macro2::{Group, Literal, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::visit_mut::{self, VisitMut};
use syn::{
    Expr, GenericArgument, Ident, Item, Lifetime, Macro, Pat, PatIdent, PathArguments, Token, Type,
    TypeImplTrait, TypeReference,
};

use crate::precedence::keep_in_tokens;

/// A name that the user's code cannot see or shadow.
pub(crate) fn hidden(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// The type without the groups that `macro_rules` and parentheses put around it.
pub(crate) fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        _ => ty,
    }
}

/// The type arguments of `ty`, if the last part of its path passes the test.
pub(crate) fn arguments_of(ty: &Type, test: impl Fn(&Ident) -> bool) -> Vec<&Type> {
    let Type::Path(path) = bare(ty) else { return Vec::new() };
    let last = path.path.segments.last().filter(|last| test(&last.ident));
    let Some(PathArguments::AngleBracketed(list)) = last.map(|last| &last.arguments) else {
        return Vec::new();
    };
    let types = list.args.iter().filter_map(|argument| match argument {
        GenericArgument::Type(ty) => Some(ty),
        _ => None,
    });
    types.collect()
}

/// Whether `name` occurs other than as a field or method, or in what may be a format string.
pub(crate) fn mentions(tokens: &impl ToTokens, name: &Ident) -> bool {
    let mut dots = 0;
    tokens.to_token_stream().into_iter().any(|token| {
        let is_member = dots == 1;
        dots = match &token {
            TokenTree::Punct(punct) if punct.as_char() == '.' => dots + 1,
            _ => 0,
        };
        match token {
            TokenTree::Ident(ident) => ident == *name && !is_member,
            TokenTree::Group(group) => mentions(&group.stream(), name),
            TokenTree::Literal(text) => {
                ['}', ':'].iter().any(|end| text.to_string().contains(&format!("{{{name}{end}")))
            }
            TokenTree::Punct(_) => false,
        }
    })
}

/// The tokens of an expression, less the names that it binds as a closure's parameters.
pub(crate) fn free_tokens(expr: &Expr) -> TokenStream {
    fn without(tokens: TokenStream, bound: &[Ident]) -> TokenStream {
        let keep = |token| match token {
            TokenTree::Ident(ident) if bound.contains(&ident) => hidden("_").into(),
            TokenTree::Group(group) => {
                Group::new(group.delimiter(), without(group.stream(), bound)).into()
            }
            other => other,
        };
        tokens.into_iter().map(keep).collect()
    }

    let Expr::Closure(closure) = expr else { return expr.to_token_stream() };
    let bound: Vec<_> =
        closure.inputs.iter().flat_map(|input| Borrowing::of(input).bindings).collect();
    without(closure.body.to_token_stream(), &bound)
}

/// The expression, with the members of its tuples and arrays borrowed instead of moved.
pub(crate) fn borrowed(expr: &Expr) -> TokenStream {
    let members =
        |list: &Punctuated<Expr, Token![,]>| list.iter().map(borrowed).collect::<Vec<_>>();
    match expr {
        Expr::Tuple(tuple) => {
            let members = members(&tuple.elems);
            quote!(&(#(#members,)*))
        }
        Expr::Array(array) => {
            let members = members(&array.elems);
            quote!(&[#(#members),*])
        }
        _ => quote!(&(#expr)),
    }
}

pub(crate) fn is_static(lifetime: Option<&Lifetime>) -> bool {
    lifetime.is_some_and(|lifetime| lifetime.ident == "static")
}

#[derive(Default)]
pub(crate) struct TypeFacts {
    pub(crate) borrows: bool,
    pub(crate) has_impl_trait: bool,
}

impl TypeFacts {
    pub(crate) fn of(ty: &Type) -> Self {
        let mut facts = Self::default();
        facts.visit_type(ty);
        facts
    }
}

impl Visit<'_> for TypeFacts {
    fn visit_lifetime(&mut self, lifetime: &Lifetime) {
        self.borrows |= !is_static(Some(lifetime));
    }

    fn visit_type_reference(&mut self, reference: &TypeReference) {
        self.borrows |= reference.lifetime.is_none();
        visit::visit_type_reference(self, reference);
    }

    // A lifetime in `Fn(&T)`, `fn(&T)` or after `for` is that of a later call.
    fn visit_parenthesized_generic_arguments(&mut self, _: &syn::ParenthesizedGenericArguments) {}

    fn visit_type_fn_ptr(&mut self, _: &syn::TypeFnPtr) {}

    fn visit_trait_bound(&mut self, bound: &syn::TraitBound) {
        if bound.lifetimes.is_none() {
            visit::visit_trait_bound(self, bound);
        }
    }

    fn visit_type_impl_trait(&mut self, _: &TypeImplTrait) {
        self.has_impl_trait = true;
    }
}

/// A pattern rewritten to bind by reference, so that it takes nothing out of its argument.
pub(crate) struct Borrowing {
    pub(crate) pattern: Pat,
    pub(crate) bindings: Vec<Ident>,
    /// It has a `&` in it, so it spells out `ref` and is matched against the argument itself.
    pub(crate) explicit: bool,
}

impl Borrowing {
    pub(crate) fn of(pattern: &Pat) -> Self {
        struct Rewrite(Vec<Ident>, bool);

        impl VisitMut for Rewrite {
            fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
                // A capital letter marks a unit struct, which binds nothing.
                if !binding.ident.to_string().starts_with(char::is_uppercase) {
                    (binding.by_ref, binding.mutability) = (self.1.then(Default::default), None);
                    self.0.push(binding.ident.clone());
                }
                visit_mut::visit_pat_ident_mut(self, binding);
            }
        }

        let explicit = pattern.to_token_stream().to_string().contains('&');
        let (mut pattern, mut rewrite) = (pattern.clone(), Rewrite(Vec::new(), explicit));
        rewrite.visit_pat_mut(&mut pattern);
        Self { pattern, bindings: rewrite.0, explicit }
    }
}

/// Renames the value `self`, which `let` cannot rebind. Paths like `self::x` and nested items stay.
pub(crate) struct RenameSelf(pub(crate) Ident);

impl RenameSelf {
    fn in_format_string(&self, literal: Literal) -> Literal {
        let (old, name) = (literal.to_string(), &self.0);
        let new =
            old.replace("{self}", &format!("{{{name}}}")).replace("{self:", &format!("{{{name}:"));
        let Some(mut new) =
            new.parse::<Literal>().ok().filter(|_| new != old && !old.contains("{{self"))
        else {
            return literal;
        };
        new.set_span(literal.span());
        new
    }

    fn tokens(&self, tokens: TokenStream) -> TokenStream {
        let mut tokens = tokens.into_iter().peekable();
        std::iter::from_fn(|| {
            let token = tokens.next()?;
            let starts_path =
                matches!(tokens.peek(), Some(TokenTree::Punct(next)) if next.as_char() == ':');
            Some(match token {
                TokenTree::Ident(ident) if ident == "self" && !starts_path => self.0.clone().into(),
                TokenTree::Group(old) => {
                    let mut new = Group::new(old.delimiter(), self.tokens(old.stream()));
                    new.set_span(old.span());
                    new.into()
                }
                TokenTree::Literal(text) => self.in_format_string(text).into(),
                other => other,
            })
        })
        .collect()
    }
}

impl VisitMut for RenameSelf {
    fn visit_expr_path_mut(&mut self, expr: &mut syn::ExprPath) {
        if expr.path.is_ident("self") {
            expr.path = self.0.clone().into();
        }
    }

    fn visit_macro_mut(&mut self, call: &mut Macro) {
        if call.tokens.to_string().contains("self") {
            call.tokens = self.tokens(keep_in_tokens(call.tokens.clone()));
        }
    }

    fn visit_item_mut(&mut self, _: &mut Item) {}
}
