/* The adversaries of Young's "On-Line File Caching" and of his paper on the diffuse adversary. */
#include "policy/model.h"
#include "policy/sim/workloads/generator.h"
#include "policy/table.h"

#include <math.h>

/* Doublings of the nested sequence: more than any trace is long enough to show. */
#define LEVELS 32

/*
 * Theorem 4. The sequence starts as k slots for files that are requested only once. Each level
 * leaves the first few slots as they are, fixes a file in each of the others, and doubles the
 * whole.
 */
void workload_nested(struct generator *generator)
{
    uint64_t k = generator->settings->cache_size;
    double growth = 1 + 1 / (4 * generator->settings->factor);
    uint64_t left_open[LEVELS];
    uint64_t open = k;
    double distinct = (double)k;
    for (int level = 0; level < LEVELS; level++) {
        double wanted = ceil((double)k * pow(growth, level + 1)) - distinct;
        left_open[level] = (uint64_t)CLAMP(wanted, 1, (double)open);
        distinct += (double)left_open[level];
        open = 2 * left_open[level];
    }

    for (uint64_t position = 0; !generator_done(generator); position++) {
        uint64_t slot = position % k;
        int level = 0;
        for (; level < LEVELS && slot < left_open[level]; level++)
            slot += (position / k >> level & 1) * left_open[level];
        /* Odd keys for the files that come back, even keys for the others. */
        generator_request(generator,
                          level < LEVELS ? 2 * (slot * LEVELS + level) + 1 : 2 * (position + 1));
    }
}

/* In the order in which the diffuse adversary gives them probability. */
enum appeal {
    APPEAL_WORRISOME, /* not in the opponent's cache */
    APPEAL_REDUNDANT, /* requested already in this phase */
    APPEAL_OLD,
    APPEAL_COUNT,
};

struct page {
    uint64_t key;
    bool in_phase;
};

struct diffuse {
    struct generator *generator;
    struct model opponent;
    GArray *pages; /* those of the last phase and of this one */
    uint64_t in_phase;
    uint64_t last_key;
};

static void request_page(struct diffuse *game, struct page *page)
{
    game->in_phase += !page->in_phase;
    page->in_phase = true;
    model_request(&game->opponent, page->key, 1, 1);
    generator_request(game->generator, page->key);
}

static enum appeal appeal_of(const struct diffuse *game, const struct page *page)
{
    if (!policy_contains(game->opponent.policy, page->key))
        return APPEAL_WORRISOME;
    return page->in_phase ? APPEAL_REDUNDANT : APPEAL_OLD;
}

/* Each page in turn gets a probability of epsilon, until it adds up to 1. */
static struct page *draw_page(const struct diffuse *game)
{
    double ticket = random_share(&game->generator->random) / game->generator->settings->epsilon;
    struct page *page = NULL;
    for (enum appeal appeal = 0; appeal < APPEAL_COUNT; appeal++) {
        for (guint i = 0; i < game->pages->len; i++) {
            page = &g_array_index(game->pages, struct page, i);
            if (appeal_of(game, page) == appeal && --ticket < 0)
                return page;
        }
    }
    return page;
}

static void begin_phase(struct diffuse *game, uint64_t new_pages)
{
    guint kept = 0;
    for (guint i = 0; i < game->pages->len; i++) {
        struct page page = g_array_index(game->pages, struct page, i);
        if (page.in_phase)
            g_array_index(game->pages, struct page, kept++) = (struct page){page.key, false};
    }
    g_array_set_size(game->pages, kept);
    game->in_phase = 0;
    for (uint64_t i = 0; i < new_pages; i++) {
        struct page page = {.key = ++game->last_key};
        request_page(game, &page);
        g_array_append_val(game->pages, page);
    }
}

/* Lemma 3. A request takes O(k). */
void workload_diffuse(struct generator *generator)
{
    const struct workload_settings *settings = generator->settings;
    uint64_t k = settings->cache_size;
    double lacking = ceil(1 / settings->epsilon) - (double)k;
    uint64_t new_pages = (uint64_t)CLAMP(lacking, 1, (double)k);

    g_autoptr(GArray) pages = g_array_new(FALSE, FALSE, sizeof(struct page));
    struct diffuse game = {.generator = generator, .pages = pages};
    model_init(&game.opponent, &settings->opponent, k);
    begin_phase(&game, k);
    while (!generator_done(generator)) {
        begin_phase(&game, new_pages);
        while (game.in_phase < k && !generator_done(generator))
            request_page(&game, draw_page(&game));
    }
    model_clear(&game.opponent);
}

/* Lemma 4. Each phase replaces the page that FIFO fetched last, and lasts until FIFO evicts it. */
void workload_diffuse_fifo(struct generator *generator)
{
    uint64_t k = generator->settings->cache_size;
    struct policy_choice choice = policy_default_choice(&policy_fifo);
    struct model fifo;
    model_init(&fifo, &choice, k);
    g_autofree uint64_t *pages = g_new0(uint64_t, k);
    for (uint64_t i = 0; i < k; i++) {
        pages[i] = i + 1;
        model_request(&fifo, pages[i], 1, 1);
        generator_request(generator, pages[i]);
    }

    uint64_t newest = k - 1;
    for (uint64_t fresh = k + 1; !generator_done(generator); fresh++) {
        uint64_t dropped = pages[newest];
        pages[newest] = fresh;
        while (policy_contains(fifo.policy, dropped) && !generator_done(generator)) {
            uint64_t place = random_below(&generator->random, k);
            if (!model_request(&fifo, pages[place], 1, 1))
                newest = place;
            generator_request(generator, pages[place]);
        }
    }
    model_clear(&fifo);
}
