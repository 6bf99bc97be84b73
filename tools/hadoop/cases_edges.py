"""WebHDFS cases at the edges of the FileSystem contract. See cases_core.py for the form."""

from session import Raw, Session, disputed, pattern

MIB = 1 << 20
ALICE = "alice"


def _files(t: Session, *names: str) -> None:
    for name in names:
        t.create(name, name.encode())


# Paths


def reads_below_a_file(t: Session) -> None:
    _files(t, "f")
    t.stat("f/g")
    t.listing("f/g")
    t.open("f/g")
    t.summary("f/g")
    t.delete("f/g")


def changes_below_a_file(t: Session) -> None:
    _files(t, "f")
    t.mkdirs("f/d/e", any_exception=True)
    t.create("f/d/g", b"x", any_exception=True)
    t.append("f/g", b"x")
    t.chmod("f/g", "700")
    t.rename("f/g", "b")


@disputed("the reference fails with an internal error; we answer false")
def rename_below_a_file(t: Session) -> None:
    _files(t, "f", "a")
    t.rename("a", "f/g")


def root_directory(t: Session) -> None:
    t.mkdirs("/")
    t.create("/", b"x")
    t.open("/")
    t.delete("/")
    t.append("/", b"x")


def invalid_names_by_operation(t: Session) -> None:
    _files(t, "f")
    t.stat("a:b")
    t.listing("a:b")
    t.open("a:b")
    t.delete("a:b")
    t.summary("a:b")
    t.create("a:b", b"x", any_exception=True)
    t.rename("f", "a:b")
    t.rename("f", "a:b", renameoptions="OVERWRITE")
    t.rename("a:b", "g")


def dots_and_doubled_slashes_by_operation(t: Session) -> None:
    t.file("d/f", b"x")
    for path in ("d//f", "d/./f", "d/../d/f"):
        t.stat(Raw(path))
        t.open(Raw(path))
        t.create(Raw(f"{path}2"), b"y", any_exception=True)
        t.delete(Raw(path))


def long_names_by_operation(t: Session) -> None:
    name = "\u00e9" * 128
    _files(t, "f")
    t.create(name, b"x", any_exception=True)
    t.stat(name)
    t.delete(name)
    t.rename("f", name)


def path_too_long_or_deep(t: Session) -> None:
    t.mkdirs("/".join(["d"] * 1001))


def snapshot_is_a_reserved_name(t: Session) -> None:
    t.mkdirs(".snapshot")


def unusual_names(t: Session) -> None:
    for name in (
        "a\\b",
        'q"uote',
        "a,b",
        " lead",
        "trail ",
        "*[x]{y}",
        "a\tb",
        "...",
    ):
        t.create(name, b"x")
    t.listing("")


def order_of_non_ascii_names(t: Session) -> None:
    _files(t, "z", "\U0001f600")


def encoded_slash_and_literal_plus(t: Session) -> None:
    t.mkdirs(Raw("a%2Fb"))
    t.mkdirs(Raw("c+d"))


def destination_forms(t: Session) -> None:
    t.mkdirs("d")
    _files(t, "a", "b", "c", "e", "g")
    t.put("RENAME", "a", destination="relative")
    t.put("RENAME", "a")
    t.rename("b", "d//b2")
    t.rename("c", "d/./c2")
    t.rename("e", "d/")
    t.rename("g", "x y+z&k=v")


def file_with_trailing_slash(t: Session) -> None:
    t.create("f/", b"x")
    t.stat("f/")
    t.open("f/")


# Create, open, append


def mkdirs_modes(t: Session) -> None:
    t.mkdirs("a/b/c", permission="500")
    t.mkdirs("s", permission="1777")
    t.mkdirs("z", permission="0")
    t.mkdirs("o", permission="0750")
    t.mkdirs("big", permission="2755")
    t.mkdirs("word", permission="rwx")


def create_parents_take_the_ancestors_mode(t: Session) -> None:
    t.mkdirs("d", permission="750")
    t.create("d/e/f", b"x", permission="600")


def create_overwrite_takes_new_owner_and_mode(t: Session) -> None:
    t.create("f", b"old", permission="666", user=ALICE)
    t.xattr("SETXATTR", "f", "user.a", "0x01", flag="CREATE")
    t.create("f", b"new", permission="600", overwrite=True, user="bob")
    t.xattr("LISTXATTRS", "f")


def create_overwrite_needs_write(t: Session) -> None:
    t.create("f", b"old", user=ALICE)
    t.create("f", b"new", overwrite=True, user="bob")


def create_bad_parameters(t: Session) -> None:
    t.create("a", b"x", overwrite="maybe")
    t.create("b", b"x", blocksize=0)
    t.create("c", b"x", blocksize="big")
    t.create("d", b"x", replication=0)
    t.create("e", b"x", buffersize=0)
    t.create("f", b"x", overwrite="TRUE", replication=2, buffersize=4096, unknown="ignored")


@disputed("HDFS refuses it unless dfs.namenode.fs-limits.min-block-size is lowered; we round up")
def create_small_block_size(t: Session) -> None:
    t.create("f", b"x", blocksize=512)


def create_keeps_block_size(t: Session) -> None:
    t.create("f", b"x", blocksize=2 * MIB)
    t.stat("f", also=["blockSize", "childrenNum"])
    t.mkdirs("d")
    t.stat("d", also=["blockSize", "replication"])


def new_entries_take_the_parents_group(t: Session) -> None:
    t.mkdirs("d", permission="777")
    t.chown("d", group="staff")
    t.create("d/f", b"x", user=ALICE)
    t.stat("d/f", also=["group"])


def open_edges(t: Session) -> None:
    _files(t, "file")
    t.create("empty")
    t.open("file", length=0)
    t.open("file", length=-1)
    t.open("file", offset=3, length=2**63 - 1)
    t.open("file", offset=2**63)
    t.open("file", offset="")
    t.open("file", length="null")
    t.open("empty", offset=1)
    t.open("empty", length=5)


def append_edges(t: Session) -> None:
    t.mkdirs("d")
    t.create("f", b"x", user=ALICE)
    t.append("d", b"x")
    t.append("f", b"")
    t.append("f", b"y", user="bob")
    t.append("f", b"z", user=ALICE)


def append_across_blocks(t: Session) -> None:
    t.create("f", pattern(MIB - 1), blocksize=MIB)
    t.append("f", pattern(MIB + 2))
    t.open("f", offset=MIB - 3, length=6)


def checksum_edges(t: Session) -> None:
    t.mkdirs("d")
    t.create("empty")
    t.create("f", b"x", permission="600")
    for path in ("f", "empty", "d", "missing"):
        t.get("GETFILECHECKSUM", path)
    t.get("GETFILECHECKSUM", "f", user=ALICE)


def block_locations_edges(t: Session) -> None:
    t.mkdirs("d")
    t.create("f", b"x", permission="600")
    t.get("GET_BLOCK_LOCATIONS", "d")
    t.get("GET_BLOCK_LOCATIONS", "missing")
    t.get("GET_BLOCK_LOCATIONS", "f", user=ALICE)


# Concat and truncate


def concat_bad_sources(t: Session) -> None:
    _files(t, "a", "b")
    t.mkdirs("d")
    t.concat("a", "b", "b")
    t.concat("a", "d")
    t.concat("d", "a")
    t.concat("missing", "a")


def concat_across_directories(t: Session) -> None:
    _files(t, "a")
    t.file("d/b", b"b")
    t.concat("a", "d/b")


def concat_empty_source(t: Session) -> None:
    _files(t, "a")
    t.create("empty")
    t.concat("a", "empty")


def concat_onto_empty_target(t: Session) -> None:
    _files(t, "a")
    t.create("empty")
    t.concat("empty", "a")


def concat_needs_rights(t: Session) -> None:
    t.create("mine", b"a", user=ALICE)
    t.create("secret", b"b", permission="600")
    t.concat("mine", "secret", user=ALICE)
    t.concat("secret", "mine", user=ALICE)


def truncate_edges(t: Session) -> None:
    _files(t, "same", "zero", "kept")
    t.mkdirs("d")
    t.truncate("same", 4)
    t.truncate("zero", 0)
    t.truncate("d", 0)
    t.truncate("kept", -1)
    t.truncate("kept", 1, user=ALICE)


def truncate_then_append(t: Session) -> None:
    t.create("f", pattern(2 * MIB + 9), blocksize=MIB)
    t.truncate("f", MIB)
    t.append("f", b"tail")


# Rename and delete


def rename_directory_onto_things(t: Session) -> None:
    for name in ("a/x", "b", "c", "full/c/y", "e", "holder/e"):
        t.mkdirs(name)
    _files(t, "f")
    t.rename("a", "f")
    t.rename("a", "b")
    t.rename("c", "full")
    t.rename("e", "holder")


def rename_directory_to_itself_or_parent(t: Session) -> None:
    t.mkdirs("a/b")
    t.create("a/f", b"x")
    t.rename("a", "a")
    t.rename("a/b", "a")
    t.rename("a/f", "a")
    t.rename("a", "a/b")
    t.rename("missing", "missing")


def rename_into_directory_holding_the_name(t: Session) -> None:
    _files(t, "f")
    t.file("d/f", b"other")
    t.rename("f", "d")


def rename_options_refusals(t: Session) -> None:
    _files(t, "a", "b")
    t.mkdirs("d/e")
    t.mkdirs("empty")
    t.rename("a", "b", renameoptions="NONE")
    t.rename("a", "empty", renameoptions="NONE")
    t.rename("a", "b", renameoptions="BOGUS")
    for source, destination in (
        ("missing", "x"),
        ("a", "missing/x"),
        ("a", "b/x"),
        ("a", "a"),
        ("a", "empty"),
        ("empty", "a"),
        ("empty", "d"),
        ("d", "d/e/f"),
        ("/", "x"),
        ("d", "/"),
    ):
        t.rename(source, destination, renameoptions="OVERWRITE")


def rename_options_successes(t: Session) -> None:
    _files(t, "a")
    t.mkdirs("d/e")
    t.mkdirs("empty")
    t.rename("a", "b", renameoptions="NONE")
    t.rename("d", "empty", renameoptions="overwrite")


def rename_needs_rights(t: Session) -> None:
    t.file("closed/f", b"x")
    t.create("mine", b"x", user=ALICE)
    t.mkdirs("sticky", permission="1777")
    t.create("sticky/f", b"x", user="bob")
    t.rename("closed/f", "g", user=ALICE)
    t.rename("mine", "closed/g", user=ALICE)
    t.rename("mine", "closed", user=ALICE)
    t.rename("sticky/f", "g", user=ALICE)


def delete_needs_rights_below(t: Session) -> None:
    t.mkdirs("d", permission="777", user=ALICE)
    t.file("d/theirs/f", b"x", user="bob")
    t.delete("d/theirs/f", user=ALICE)
    t.delete("d", recursive=True, user=ALICE)
    t.delete("d/theirs/f", user="bob")
    t.delete("d", recursive=True, user=ALICE)


def delete_parameters(t: Session) -> None:
    _files(t, "f")
    t.delete("f", recursive="yes")
    t.delete("missing/deeper", recursive=True)
    t.delete("f", recursive=True)


# Permissions and attributes


def listing_and_summary_need_rights(t: Session) -> None:
    t.file("d/e/f", b"x")
    t.chmod("d/e", "711")
    t.listing("d/e", user=ALICE)
    t.listing("d/e/f", user=ALICE)
    t.summary("d", user=ALICE)
    t.summary("d/e/f", user=ALICE)
    t.chmod("d/e", "744")
    t.listing("d/e", user=ALICE)


def anonymous_and_impersonated_users(t: Session) -> None:
    t.mkdirs("anonymous", user=None)
    t.get("GETHOMEDIRECTORY", "/", user=None)
    t.mkdirs("proxied", user=ALICE, doas="bob")
    t.mkdirs("spaced", user="a b")


def attributes_of_missing_paths(t: Session) -> None:
    t.chmod("missing", "700")
    t.chown("missing", owner=ALICE)
    t.put("SETTIMES", "missing", modificationtime=1)
    t.get("CHECKACCESS", "missing", fsaction="r--")
    t.xattr("SETXATTR", "missing", "user.a", "0x01", flag="CREATE")
    t.xattr("GETXATTRS", "missing")
    t.xattr("LISTXATTRS", "missing")
    t.xattr("REMOVEXATTR", "missing", "user.a")


def chmod_and_chown_parameters(t: Session) -> None:
    t.create("f", b"x", permission="600", user=ALICE)
    t.put("SETPERMISSION", "f")
    t.chown("f")
    t.chown("f", owner="", group="")
    t.chown("f", owner=ALICE, user=ALICE)
    t.chown("f", group="staff", user=ALICE)
    t.chown("f", group="staff")
    t.stat("f", also=["group"])


def set_times_edges(t: Session) -> None:
    t.create("f", b"x")
    t.mkdirs("d")
    t.put("SETTIMES", "f", modificationtime=1000, accesstime=2000)
    t.put("SETTIMES", "f", modificationtime=-1, accesstime=3000)
    t.put("SETTIMES", "f")
    t.put("SETTIMES", "f", modificationtime=-2)
    t.put("SETTIMES", "f", modificationtime=5, user=ALICE)
    t.rename("f", "g")
    t.stat("g", also=["modificationTime", "accessTime"])
    t.put("SETTIMES", "d", modificationtime=4000)
    t.stat("d", also=["modificationTime"])


def check_access(t: Session) -> None:
    t.create("f", b"x", permission="640", user=ALICE)
    for action in ("r--", "rw-", "--x", "---", "rwx"):
        t.get("CHECKACCESS", "f", fsaction=action, user=ALICE)
    t.get("CHECKACCESS", "f", fsaction="r--", user="bob")
    t.get("CHECKACCESS", "f", fsaction="rwx")
    t.get("CHECKACCESS", "f", fsaction="read")


def xattr_encodings(t: Session) -> None:
    t.mkdirs("d")
    values = {"a": "plain", "b": '"quoted"', "c": "0sAAEC/w==", "d": "0XfF", "e": None}
    for name, value in values.items():
        t.xattr("SETXATTR", "d", f"user.{name}", value, flag="CREATE")
    for encoding in ("hex", "BASE64", None):
        t.xattr("GETXATTRS", "d", encoding=encoding)
    t.xattr("GETXATTRS", "d", ["user.a", "user.b", "user.e"], encoding="text")
    t.xattr("GETXATTRS", "d", encoding="rot13")
    t.xattr("SETXATTR", "d", "user.g", "0xzz", flag="CREATE")


def xattr_flags(t: Session) -> None:
    t.mkdirs("d")
    t.xattr("SETXATTR", "d", "user.a", "0x01", flag="REPLACE")
    t.xattr("SETXATTR", "d", "user.a", "0x02", flag="CREATE,REPLACE")
    t.xattr("SETXATTR", "d", "user.a", "0x03", flag="replace")
    t.xattr("SETXATTR", "d", "user.b", "0x04")
    t.xattr("SETXATTR", "d", "user.b", "0x05", flag="BOGUS")
    t.xattr("GETXATTRS", "d", encoding="hex")


def xattr_missing_and_misnamed(t: Session) -> None:
    t.mkdirs("d")
    t.xattr("GETXATTRS", "d")
    t.xattr("REMOVEXATTR", "d", "user.none")
    for name in ("bare", "other.a", "user.", "USER.upper", "system.a", "security.a", "raw.a"):
        t.xattr("SETXATTR", "d", name, "0x01", flag="CREATE")
    t.xattr("GETXATTRS", "d", "bare")
    t.xattr("GETXATTRS", "d", ["user.upper", "user.none"])
    t.xattr("LISTXATTRS", "d")


def xattr_needs_rights(t: Session) -> None:
    t.create("f", b"x", permission="640", user=ALICE)
    t.xattr("SETXATTR", "f", "trusted.a", "0x01", flag="CREATE")
    t.xattr("SETXATTR", "f", "trusted.b", "0x01", flag="CREATE", user=ALICE)
    t.xattr("SETXATTR", "f", "user.a", "0x01", flag="CREATE", user=ALICE)
    t.xattr("SETXATTR", "f", "user.b", "0x01", flag="CREATE", user="bob")
    t.xattr("GETXATTRS", "f", "user.a", user="bob")
    t.xattr("GETXATTRS", "f", "trusted.a", user=ALICE)
    t.xattr("REMOVEXATTR", "f", "user.a", user="bob")
    t.xattr("LISTXATTRS", "f", user=ALICE)
    t.xattr("LISTXATTRS", "f")


def xattr_too_large(t: Session) -> None:
    t.mkdirs("d")
    t.xattr("SETXATTR", "d", "user.a", "v" * 17000, flag="CREATE")


# Parameters and absent features


def op_missing_or_repeated(t: Session) -> None:
    t.get(None, "")
    t.call("PUT", None, "")
    t.call("POST", "DELETE", "")
    t.mkdirs("a", permission=["700", "750"])
    t.mkdirs("b", PERMISSION="700")


def replication_of_other_than_files(t: Session) -> None:
    t.mkdirs("d")
    t.create("f", b"x")
    t.put("SETREPLICATION", "d", replication=2)
    t.put("SETREPLICATION", "missing", replication=2)
    t.put("SETREPLICATION", "f", replication=0)
    t.put("SETREPLICATION", "f", replication=3)
    t.put("SETREPLICATION", "f", replication=3, user=ALICE)


def absent_features(t: Session) -> None:
    t.mkdirs("d")
    t.put("CREATESYMLINK", "link", destination=t.path("d"))
    t.put("CREATESNAPSHOT", "d", snapshotname="s")
    t.put("RENAMESNAPSHOT", "d", oldsnapshotname="s", snapshotname="t")
    t.call("DELETE", "DELETESNAPSHOT", "d", snapshotname="s")
    t.get("GETDELEGATIONTOKEN", "/")
