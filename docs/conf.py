import inspect

import fpestim

project, release, copyright = "fpestim", fpestim.__version__, "the fpestim developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
myst_heading_anchors = 3

autodoc_default_options = {
    "members": True,
    "inherited-members": (
        "BaseEstimator,RegressorMixin,TransformerMixin,_SetOutputMixin,Kernel,tuple,"
        "RuntimeError,UserWarning,Exception,BaseException"
    ),
}
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "pydata_sphinx_theme", "fpestim"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_theme_options = {"secondary_sidebar_items": ["page-toc"], "show_toc_level": 2}
html_sidebars = {page: [] for page in ("index", "tutorial", "gallery")}
html_show_copyright = html_copy_source = False


def skip_members(app, what, name, obj, skip, options):
    """scikit-learn generates the first two kinds; fields are in their class's own table."""
    generated = name.endswith("_request") or name == "get_metadata_routing"
    return True if generated or not (callable(obj) or isinstance(obj, property)) else None


def use_init(app, what, name, obj, options, signature, annotation):
    """A model's ``__new__`` takes any arguments, and only notes them."""
    if what != "class" or signature != "(*args, **kwargs)":
        return None
    own = [] if obj.__init__ is object.__init__ else inspect.signature(obj.__init__).parameters
    parameters = [own[name].replace(annotation=inspect.Parameter.empty) for name in list(own)[1:]]
    return str(inspect.Signature(parameters)), annotation


def setup(app):
    app.connect("autodoc-skip-member", skip_members)
    app.connect("autodoc-process-signature", use_init)
