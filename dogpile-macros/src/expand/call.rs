//! From a function's arguments to a prepared call: the shape, the region, the key and the options.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Expr, GenericParam, Ident, TypeParamBound};

use super::{core, located, private};
use crate::function::{Argument, Function, Kind};
use crate::syntax::{TypeFacts, borrowed, hidden, is_static, mentions};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The function itself, which returns early on a local hit.
    Function,
    /// A companion that reads or stores a value.
    Companion,
    /// One that needs only the key.
    KeyOnly,
}

/// Statements that define `shape` and `call`.
pub(super) fn prepare(function: &Function, role: Role) -> TokenStream {
    let [shape, call, region, target, key, options, coder, value] =
        ["shape", "call", "region", "target", "key", "options", "coder", "value"].map(hidden);
    let (krate, private) = (function.krate(), private(function));
    let [site, closure] = ["site", "closure"].map(hidden);
    let (define_shape, define_site, define_key) =
        (shape_of(function), self::site(function, role), key_of(function));
    let (borrow_patterns, define_region) = (borrow_patterns(function), region_of(function));
    let (member_names, members): (Vec<_>, Vec<_>) =
        function.options.key.iter().flat_map(key_members).unzip();
    let (types, check) =
        (type_parameters(function), located(function.output.span(), quote!(.cacheable())));
    let hit = (role == Role::Function).then(|| {
        let hit = core(function, "hit", quote!(#shape, #region, #site, #closure, &#key));
        quote!(if let ::core::option::Option::Some(#value) = #hit { return #shape.ok(#value); })
    });
    let setters =
        function.options.setters.iter().map(|(method, argument)| quote!(.#method(#argument)));
    let setters = quote!(#(#setters)*);
    let clones = clone_pattern_bindings(function, &setters);
    let make_coder = coder_of(function, role);
    let (hash_key, background) = (function.options.hash_key, function.options.background);
    let fixed_ttl = !function.options.ttl_varies && function.options.ttl_from.is_none();
    let flags = quote!(#private::Flags { hash_key: #hash_key, background: #background, fixed_ttl: #fixed_ttl });
    let prepare =
        core(function, "prepare", quote!(#coder, #region, &#target, &#key, #options, #flags));
    let with_key = quote! {
        #define_key
        #hit
        let #target = #private::Function { site: #site, closure: #closure, types: &[#(&#types),*] };
        let #options = { #clones #krate::Options::new() #setters };
        let #coder = #make_coder;
        #prepare
    };
    quote! {
        let #shape = {
            #[allow(unused_imports)]
            use #private::{ValueFits as _, ValueMisfit as _};
            (&#define_shape) #check
        };
        let #call = {
            #borrow_patterns
            #define_region
            let (#site, #closure) = (#define_site, ::core::any::type_name_of_val(&|| ()));
            // In a `match`, the temporaries of the `key` expression live long enough.
            let #call = match (#(#members,)*) { (#(#member_names,)*) => { #with_key } };
            #call
        };
    }
}

fn coder_of(function: &Function, role: Role) -> TokenStream {
    let (private, shape) = (private(function), hidden("shape"));
    let coder = match &function.options.codec {
        Some(codec) => {
            let arguments = located(codec.span(), quote!(#shape));
            quote!(#private::custom_coder::<#codec, _, _, _>(#arguments))
        }
        None => core(function, "region_coder", located(function.output.span(), quote!(#shape))),
    };
    match role {
        Role::KeyOnly => coder,
        _ if function.options.lossy => quote!(#coder.lossy()),
        _ => quote!({
            #[allow(unused_imports)]
            use #private::{HasDebug as _, HasEq as _, NoWitness as _};
            #coder.judged_by((&#shape).eq_fn(), (&#shape).debug_fn())
        }),
    }
}

pub(super) fn shape_of(function: &Function) -> TokenStream {
    let (private, output) = (private(function), &function.output);
    // Method lookup ignores lifetimes, so it would pick sharing for an error that cannot have it.
    let may_borrow = function.apparent_result().1.is_some_and(|error| {
        let lasts = |bound: &TypeParamBound| matches!(bound, TypeParamBound::Lifetime(it) if is_static(Some(it)));
        let generics = &function.item.sig.generics;
        let in_where_clause = |name: &Ident| {
            let mut predicates = generics.where_clause.iter().flat_map(|clause| &clause.predicates);
            predicates.any(|it| matches!(it, syn::WherePredicate::Type(it) if mentions(&it.bounded_ty, name) && it.bounds.iter().any(lasts)))
        };
        let mut unbounded = generics.type_params().filter(|it| !it.bounds.iter().any(lasts) && !in_where_clause(&it.ident));
        TypeFacts::of(error).borrows || unbounded.any(|param| mentions(error, &param.ident))
    });
    let references = if may_borrow { quote!(&&) } else { quote!(&&&) };
    quote!({
        #[allow(unused_imports)]
        use #private::{AnyResult as _, PlainValue as _, SharedResult as _};
        (#references #private::Returns::<#output>::NEW).shape()
    })
}

/// An expression of type `&'static Site`.
pub(super) fn site(function: &Function, role: Role) -> TokenStream {
    let (private, name, digest) = (private(function), function.name(), function.digest);
    let optional = |value: Option<TokenStream>| match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    };
    let namespace = optional(function.options.namespace.as_ref().map(ToTokens::to_token_stream));
    let version = optional(function.options.version.as_ref().map(ToTokens::to_token_stream));
    let owner = match role {
        _ if function.is_method() => quote!(Method),
        Role::Function => quote!(Function),
        Role::Companion | Role::KeyOnly => quote!(Companion),
    };
    quote!({
        static SITE: #private::Site = #private::Site {
            name: #name,
            namespace: #namespace,
            version: #version,
            owner: #private::Owner::#owner,
            module: ::core::module_path!(),
            position: (::core::line!(), ::core::column!()),
            digest: #digest,
        };
        &SITE
    })
}

/// Statements that define `region`.
pub(super) fn region_of(function: &Function) -> TokenStream {
    let (krate, region) = (function.krate(), hidden("region"));
    match &function.options.region {
        Some(expr) => quote!(let #region: &#krate::Region = &(#expr);),
        None => quote!(let #region = #krate::global();),
    }
}

/// Brings the names inside an argument's pattern into scope, as references.
pub(super) fn borrow_pattern(argument: &Argument) -> Option<TokenStream> {
    let Kind::Pattern(_, borrowing) = &argument.kind else { return None };
    let (name, cfg, pattern) = (&argument.name, argument.cfg(), &borrowing.pattern);
    let reference = (!borrowing.explicit).then(|| quote!(&));
    Some(
        quote!(#cfg #[allow(unused_variables, clippy::all, clippy::pedantic)] let #pattern = #reference #name;),
    )
}

pub(super) fn borrow_patterns(function: &Function) -> TokenStream {
    function.arguments.iter().filter_map(borrow_pattern).collect()
}

/// Gives the borrowed names that `user` mentions the types that they have in the body, if they are `Clone`.
pub(super) fn clone_pattern_bindings(function: &Function, user: &impl ToTokens) -> TokenStream {
    let patterns = function.arguments.iter().filter(|it| matches!(it.kind, Kind::Pattern(..)));
    let names = patterns.flat_map(Argument::bindings).filter(|name| mentions(user, name));
    let private = private(function);
    let clone = |name| {
        quote!(#[allow(unused_variables)] let #name = {
        #[allow(unused_imports)]
        use #private::{Cloned as _, Lent as _};
        (&#private::Part(#name)).binding()
    };)
    };
    names.map(clone).collect()
}

/// A name and an expression for each member of `key`, which stand in the key as arguments would.
fn key_members(key: &Expr) -> Vec<(Ident, TokenStream)> {
    let members = match key {
        Expr::Tuple(tuple) => tuple.elems.iter().collect(),
        _ => vec![key],
    };
    let name = |at, expr: &Expr| {
        Ident::new(&format!("member{at}"), Span::mixed_site().located_at(expr.span()))
    };
    members.into_iter().enumerate().map(|(at, expr)| (name(at, expr), borrowed(expr))).collect()
}

/// Statements that define `key` as `(a, (b, ()))`.
fn key_of(function: &Function) -> TokenStream {
    let (private, key) = (private(function), hidden("key"));
    let part = |name: &Ident| {
        let check = located(name.span(), quote!(.required()));
        quote!((&#private::Part(&#name)) #check)
    };
    let mut parts = Vec::new();
    match &function.options.key {
        Some(expr) => {
            for (name, _) in key_members(expr) {
                let part = part(&name);
                parts.push(quote!(let #key = (#part, #key);));
            }
        }
        None => {
            for argument in &function.arguments {
                let (name, cfg) = (&argument.name, argument.cfg());
                if argument.bindings().is_empty() {
                    parts.push(
                        quote!(#cfg let #key = ((&#private::Part(&#name)).optional(), #key);),
                    );
                }
                let kept = argument.bindings().iter().filter(|name| !function.is_skipped(name));
                parts.extend(kept.map(part).map(|part| quote!(#cfg let #key = (#part, #key);)));
            }
        }
    }
    parts.reverse();
    quote! {
        #[allow(unused_imports)]
        use #private::{PartFits as _, PartMisfit as _};
        let #key = ();
        #(#parts)*
    }
}

/// Expressions that name the function's type and const parameters, anonymous ones included.
fn type_parameters(function: &Function) -> Vec<TokenStream> {
    let named = function.item.sig.generics.params.iter().filter_map(|param| match param {
        GenericParam::Type(syn::TypeParam { ident, .. })
        | GenericParam::Const(syn::ConstParam { ident, .. })
            if function.is_skipped(ident) =>
        {
            None
        }
        GenericParam::Type(syn::TypeParam { ident, .. }) => {
            Some(quote!(::core::any::type_name::<#ident>()))
        }
        GenericParam::Const(syn::ConstParam { ident, .. }) => Some(quote!(#ident)),
        GenericParam::Lifetime(_) => None,
    });
    let in_key =
        |argument: &&Argument| function.options.key.is_none() && function.is_in_key(argument);
    let anonymous =
        function.arguments.iter().filter(|it| TypeFacts::of(&it.ty).has_impl_trait).filter(in_key);
    named
        .chain(anonymous.map(|Argument { name, .. }| quote!(::core::any::type_name_of_val(&#name))))
        .collect()
}
