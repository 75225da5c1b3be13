/*
 * Write-back keeps no list of operations. It keeps, for each node that was changed, a debt: how the
 * server's file differs from ours. A node's entries are its names in the mount, and its debt's
 * places are its names on the server. So
 *
 *   an entry with no place   is to be made, or is where a place is to be renamed or linked to;
 *   a place with no entry    is a ghost, which is to be renamed or removed;
 *
 * and changes that cancel out leave nothing to send. The sender pays a debt one step at a time.
 *
 * Every folder in which a debt has a name has a debt too, if only as an anchor that owes nothing.
 * A node with a debt is as we say: what the server reports about it, or its places, is ignored.
 *
 * Whoever changes a debt or its node's entries calls debt_touch(), and debts_record() before
 * letting go of the lock. Only that call frees debts.
 */
#pragma once

#include "fs/cache/journal.h"
#include "fs/tree/node.h"

struct place {
    struct node *folder;
    struct debt *debt;
    char name[];
};

/*
 * The step that is under way, or whose outcome is unknown. It is secured in the journal before its
 * first request, so that after a crash or a lost link the server can be asked what became of it.
 */
struct intent {
    enum step_kind kind;
    struct node *from_folder, *to_folder; /* or NULL */
    char *from_name, *to_name;
    char *temporary; /* in `to_folder` */
    uint64_t size;   /* what it makes of the file */
    int64_t mtime;
    int64_t began; /* by the server's clock; 0 until it may have touched the user's file */
    int64_t alive;
};

/* A version of a file's bytes that the server lacks. */
struct owed_bytes {
    uint64_t copy_id;  /* 0 if none are owed */
    struct copy *copy; /* held; NULL if it was lost */
    uint64_t size;
    GBytes *sums;
    struct version base; /* the server's file, which must be unchanged when they are sent */
    struct edits edits;
    struct edits later; /* those since the step began */
    bool overtaken;     /* there were some */
    bool sendable;      /* no writer is in the middle of making this version */
    bool edited;        /* see RECORD_EDITED */
    bool half_sent;     /* see RECORD_HALF_SENT */
};

struct debt {
    struct tree *tree;
    struct node *node;
    GList link;
    GPtrArray *places;
    struct owed_bytes bytes;
    unsigned attrs;       /* to be set to the node's: BACKEND_MODE and the like */
    unsigned attrs_again; /* those that changed after the step began */
    struct intent intent;

    GPtrArray *folders; /* the debts that this one holds, one for each of its names */
    unsigned holds;
    bool touched, recorded;

    uint64_t unlinked_at; /* tree.changes when the server last lost one of several names */

    double owed_at; /* since when it has owed, or 0 */
    bool busy;      /* a step is running */
    bool packed;    /* and has taken a version of the bytes on its way */
    bool in_place;  /* a rename was found to do damage */
    bool listed;    /* its folder was listed for its count of links */
    bool opened_up; /* a folder that has been given a mode in which we can work */
    bool wants_fsync;
    int error; /* why its last step failed */
    unsigned failures;
    double retry_at;
    double offered_at; /* see sender_offer() */
};

struct backlog {
    struct journal *journal;
    GQueue debts; /* oldest first */
    GPtrArray *touched;
    GArray *unsynced;   /* ids of copies that records name and that may not be on disk */
    GPtrArray *retired; /* copies that a secured record may still name; each is held */
    GHashTable *paid;   /* see paid.c */
    uint64_t saves;     /* of the index, that have begun */
    uint64_t secured;
    uint64_t outcomes; /* the journal's end when a step last ended */
    bool securing;
    bool failing;
    GArray *conflicts; /* of struct tree_trouble */
    struct sender *sender;
};

/* debt.c */

struct backlog *backlog_new(struct tree *tree);
/* Unlocked, at the end. The debts stay in the journal, and their copies on disk. */
void backlog_free(struct tree *tree);

/* The node's debt. A new one starts with a place for each entry. */
struct debt *debt_open(struct tree *tree, struct node *node);
void debt_touch(struct tree *tree, struct debt *debt);

/* Appends what was touched to the journal, and frees the debts that are paid. */
void debts_record(struct tree *tree);

bool debt_owes(const struct debt *debt);

struct entry *debt_unplaced_entry(const struct debt *debt);
struct place *debt_ghost(const struct debt *debt);
struct entry *place_entry(const struct place *place);

/* The server has, or no longer has, the node under this name. */
void debt_arrive(struct tree *tree, struct debt *debt, struct node *folder, const char *name);
void place_depart(struct tree *tree, struct place *place);

/* Asked at `changes`, the server counted this many names. Some may be unknown to us. */
void debt_note_links(struct debt *debt, uint32_t links, uint64_t changes);

/* The place, of any debt, with this name. */
struct place *place_find(const struct node *folder, const char *name);

/* The debt whose intent has this name as its goal or as its temporary file. */
struct debt *debt_claiming(const struct node *folder, const char *name);

/* Takes over the intent's strings. */
void debt_set_intent(struct tree *tree, struct debt *debt, struct intent intent);
void debt_clear_intent(struct tree *tree, struct debt *debt);

/* The server's file, as we last knew it. */
struct version debt_base(const struct debt *debt);
void debt_set_base(struct debt *debt, struct version base);

/* The bytes of `copy`, which must be whole, are owed, with these edits beyond those before. */
void debt_owe_bytes(struct tree *tree, struct debt *debt, struct copy *copy,
                    const struct edits *edits);
void debt_clear_bytes(struct tree *tree, struct debt *debt);

/* The server is to sync the file once it has the bytes. */
void debt_want_fsync(struct tree *tree, struct debt *debt);

/* These take any node, with a debt or without. */
bool node_is_on_server(const struct node *node);
bool node_owes_bytes(const struct node *node);

/* Whether the sender is about to find out if a move or removal of the node took place. */
bool node_path_is_in_doubt(const struct node *node);

/* Whether what the server says about this name is to be ignored, if it was asked at `changes`. */
bool name_is_ours(const struct node *folder, const char *name, uint64_t changes);

/* Where the server has a node. `entry`, or NULL, is the name to prefer. Gives no folder for the
 * top. */
struct site {
    struct node *folder;
    const char *name;
};
struct site node_site(const struct node *node, const struct entry *entry);

/* secure.c */

/* Both let go of the lock. After the first a kill loses nothing, after the second no power cut. */
int debts_commit(struct tree *tree);
int debts_secure(struct tree *tree);

/*
 * Comes before a change that bypasses the journal, and may let go of the lock. After a crash, a
 * step whose end was not recorded is taken again, which would undo that change.
 */
void debts_secure_outcomes(struct tree *tree);

/* paid.c */

GHashTable *paid_table_new(void);

/* The journal has a paid record for the node, or has replaced it. */
void paid_add(struct tree *tree, struct node *node);
void paid_remove(struct tree *tree, const struct node *node);

/* Whether the journal knows the node better than the index does. */
bool node_is_in_journal(const struct tree *tree, const struct node *node);

/* Around a save of the index. If it worked, the second drops the records it covers. May unlock. */
void paid_begin_save(struct tree *tree);
void paid_end_save(struct tree *tree);

/* records.c */

struct record *debt_to_record(const struct debt *debt);

/* The node as the server has it, for when nothing more is to be sent. */
struct record *debt_to_paid_record(const struct debt *debt);

/*
 * Unlocked, at the mount: makes the nodes that the journal tells of, each with one reference too
 * many, as the index's. Returns false if it was damaged, so that copies may have lost their
 * records.
 */
bool debts_load(struct tree *tree);

/* trouble.c */

/* Moves our entry with this name, if it is still the node's, to a name that says "conflict". */
void trouble_step_aside(struct tree *tree, struct node *node, struct node *folder,
                        const char *name);

/* Logs a conflict at this name, and keeps it for the status. */
void trouble_note(struct tree *tree, struct node *folder, const char *name, const char *kept_as,
                  const char *text);

/* The server no longer has the node at this place, by somebody else's doing. */
void trouble_vanished(struct tree *tree, struct place *place);

/*
 * Gives up bytes that could not be sent, so that the server's file shows again. Returns false if
 * they have not failed, the file is open, or the server has no such file or a half-written one.
 */
bool trouble_discard(struct tree *tree, struct debt *debt);

/* Why a step failed and what to do about it, for the caller to free. */
char *trouble_explain(const struct debt *debt);

/* A path to show for the debt, for the caller to free. */
char *trouble_path(const struct debt *debt);

GArray *trouble_list_new(void);
