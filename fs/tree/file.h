/*
 * Regular files that are open or being fetched. file.c keeps their state, supply.c gets their
 * bytes and prices them, read.c, write.c and close.c serve programs.
 *
 * A file is read through its content, or, from its first change until its last writer leaves,
 * through its draft. It never has both.
 *
 * When somebody else changes a file that programs are reading, they keep the old node with the old
 * version, and the name goes to a new node. The kernel then keeps the pages of the two apart.
 */
#pragma once

#include "fs/cache/edits.h"
#include "fs/tree/attr.h"

struct handle {
    struct node *node;
    GList link;
    bool reads, writes;
    bool stale;                /* the version that it was reading is gone */
    uint32_t pages;            /* node.pages when it was opened */
    struct remote *remotes[2]; /* a writer's: one for writes in place, one for appends */
    unsigned failures;         /* the file's, when it was opened */
    bool told;                 /* the program has heard of its remotes' failure */
    bool stored;               /* its remote was closed early: see whole.h */
    bool switching;            /* that, or opening it again, is under way */
    bool replaced;             /* and somebody else has changed the file since */
    uint64_t resent;           /* bytes that had to go again for that */
    struct read_run run;
};

struct file {
    struct tree *tree;
    struct node *node;
    GList link;
    unsigned visitors;
    GQueue handles;
    unsigned readers, writers;

    struct content *content;
    struct draft *draft;
    struct remote *reader; /* for reads that have no other way, such as after an unlink */

    unsigned drafters; /* who wait to replace the content: new reads let them go first */
    unsigned failures; /* of writes, through any handle: a mapping is written through any */
    int failure;       /* the latest */
    bool
        hidden; /* we made it and have not seen it by name: some servers show it only once closed */

    /* Write-back. */
    bool local;         /* the draft's changes go to the journal */
    bool spilling;      /* and must wait, while it is being sent or secured */
    struct edits edits; /* those that are not in the journal yet */

    struct call *opening; /* supply_start() is under way */
    bool resuming;        /* or standby_resume() is */
    bool admit;           /* the open is to go on to a copy, with this claim */
    enum claim claim;
    uint64_t guessed; /* what prefetch has set aside for it, or 0 */
    int error;        /* why the last fetch ended without a copy */
    uint64_t ticket;  /* the ledger's, for the miss that is being fetched */

    struct node *successor; /* the node that took its name, while that may be the same file grown */
};

/* file.c */

/* Makes sure that the node has a struct file until file_leave(). */
struct file *file_visit(struct tree *tree, struct node *node);
void file_leave(struct file *file);

struct handle *file_add_handle(struct file *file, bool reads, bool writes, struct opening *opening);
void file_remove_handle(struct handle *handle);

/* The kernel has finished opening the handle, and so has dropped its pages if it was told to. */
void file_note_opened(const struct handle *handle);

/* These take any node. */
struct draft *file_draft(const struct node *node);
bool file_is_open(const struct node *node);
bool file_is_local(const struct node *node);
bool file_has_writers(const struct node *node);
bool file_has_only_readers(const struct node *node);

/* As programs see it. */
uint64_t file_size(const struct node *node);

/* A remote through which the file can be changed, or NULL. */
struct remote *file_writing_remote(const struct node *node);

/* We are about to give it this mtime, which its readers must not take for another version. */
void file_expect_mtime(const struct node *node, int64_t mtime);

/* Closes the content, if there is one. The next read makes another. */
void file_close_content(struct file *file);

/* The kernel's pages are wrong or unwanted. */
void file_drop_pages(struct tree *tree, struct node *node);

/* Drops the copy and whatever else is held of the file's bytes. */
void file_forget_bytes(struct tree *tree, struct node *node);

/* The node has another version now, by somebody else's doing. */
void file_note_replaced(struct tree *tree, struct node *node, bool grew);

/* Leaves an open node to its readers, and returns the one that has its name from now on. */
struct node *file_supersede(struct tree *tree, struct node *node);

/* Opens the file on the server, as `*remote` unless that was set meanwhile. */
int file_open_by_name(struct file *file, const struct caller *caller, int flags,
                      struct remote **remote);

/* Makes sure that a writer has a remote for appends, or one for writes in place. */
int file_open_remote(struct handle *handle, const struct caller *caller, bool append);

/* Makes sure of `file->reader`. */
int file_open_reader(struct file *file, const struct caller *caller);

/* Before the node loses a name: sees to it that whoever has it open can go on using it. */
int file_prepare_removal(struct tree *tree, const struct caller *caller, struct node *node);

/* At the end: releases the handles that the kernel never did, and stops all fetches. */
void file_close_all(struct tree *tree);

/* supply.c */

uint64_t supply_key(struct node *node);
struct price supply_price(const struct tree *tree, const struct node *node, uint64_t size);

/* Prices a file whose fetch was not timed, and its copy. */
void supply_estimate(struct tree *tree, struct node *node);

/* Whether a read could be served without opening the file on the server. */
bool supply_is_ready(const struct file *file);

/* Makes sure of `file->content`. */
struct content *supply_content(struct file *file);
struct content *supply_content_from(struct file *file, struct copy *copy);

/* An open for reading gave `reply`, and the node has its version: reads are to use `remote`. */
void supply_attach(struct file *file, struct remote *remote, const struct backend_reply *reply);

/* Opens the file on the server, as `file->opening`. errand_may_start() must hold. */
void supply_start(struct file *file);

/* Gives a content with no copy one, if there is room. */
void supply_admit(struct file *file, enum claim claim);

/* Gets a copy under way, by whichever of the two above is due. False if it must be tried later. */
bool supply_fetch(struct file *file, enum claim claim);

/* Has the copy dropped at the next open, once the file's attributes have been checked. */
void supply_doubt(struct node *node);

/* Drops a copy that was fetched too near its mtime, if its time has come. */
void supply_resolve_doubt(struct tree *tree, struct node *node);

/* Counts an open for reading, tells the policy, and starts the fetch of a small file. */
void supply_request(struct file *file, const struct caller *caller);

/* read.c */

/* Lets a superseded node grow with its file, if the bytes that it had are still there. */
int file_follow_growth(struct tree *tree, const struct caller *caller, struct node *node);

/* Returns once reads can be served, of a version that is trusted. */
int file_make_ready(struct file *file, const struct caller *caller);

/* write.c */

/* Opens it on the server, whether or not there is write-back. */
int file_open_to_write(struct file *file, const struct caller *caller, int flags,
                       struct opening *opening);

/* Makes sure of `file->draft`. The file must have a writer. */
int file_begin_draft(struct file *file, const struct caller *caller);

/* Gives the file a draft, if it has none, and has that start from `copy`, which may be NULL. */
void file_use_draft(struct file *file, struct copy *copy, uint64_t size);

/* The draft, which must have a copy, is write-back's from now on. */
void file_make_local(struct file *file);

/* close.c */

/* Learns the state of the file that the node's writers have open on the server. */
int file_settle(struct tree *tree, const struct caller *caller, struct node *node);

int file_flush(struct handle *handle, const struct caller *caller, bool sync);
void file_release(struct handle *handle);

/* Ends a writer's handle that the kernel never saw. */
void file_release_own(struct handle *handle);
