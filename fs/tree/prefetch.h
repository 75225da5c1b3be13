/*
 * Prefetch watches what programs do, and asks for what they are about to. It starts on evidence,
 * spends from an allowance that only used guesses refill, and stops when the programs do.
 */
#pragma once

#include "fs/tree/node.h"

struct prefetch *prefetch_new(void);

/* Lets go of the nodes that it was working through, then frees it. */
void prefetch_free(struct tree *tree);

/* Now and then: ends what programs have abandoned. */
void prefetch_tick(struct tree *tree);

/* A program is about to read a folder's listing. */
void prefetch_note_listing_read(struct tree *tree, const struct caller *caller,
                                struct node *folder);

/* A wait for the server is over, and was no pause of the program's own. */
void prefetch_note_progress(struct tree *tree);

/* A program looks for a name in a folder, and then, perhaps, the server has to be asked. */
void prefetch_note_lookup(struct tree *tree, struct node *folder);
void prefetch_note_asking(struct tree *tree, struct node *folder);

/* Whether a listing is under way that will answer a lookup about as soon as asking would. */
bool prefetch_expects_listing(const struct tree *tree, const struct node *folder);

/* A listing has ended, well or not. */
void prefetch_note_listed(struct tree *tree, struct node *folder);

/* A program opened a file for reading. `guessed` says that prefetch had foreseen it. */
void prefetch_note_open(struct tree *tree, const struct caller *caller, struct node *node,
                        bool missed, bool guessed);

/* The fetch of a guess has ended. `charge` is its file's `guessed`. */
void prefetch_note_guess_ended(struct tree *tree, uint64_t charge);
