#include "backends/sftp/greeting.h"

#include "backends/sftp/link.h"
#include "backends/sftp/requests.h"
#include "base/log.h"

#include <limits.h>
#include <string.h>
#include <sys/stat.h>

/* Larger pieces gain nothing, and would leave a slow link without a sign of life for longer. */
#define LARGEST_READ (256U << 10)
#define LARGEST_WRITE (64U << 10)
/* A stated limit below this is taken for a mistake. */
#define SMALLEST_PIECE 512U
/* Room in a packet for all but the data. */
#define PACKET_OVERHEAD (SFTP_MAX_HANDLE + 64U)

struct greeting {
    struct job job;
    struct answer limits, fsetstat, real_path, folder, process, home;
    unsigned places_tried;
    char *scratch;
};

/* The mounted folder as the server will understand it. SFTP has no "~". */
static const char *typed_folder(const struct client *client)
{
    const char *folder = client->settings.folder;
    if (folder[0] == '~' && (folder[1] == '/' || folder[1] == '\0'))
        folder += 1 + strspn(folder + 1, "/");
    return *folder ? folder : ".";
}

static void clear(struct job *job)
{
    struct greeting *greeting = (struct greeting *)job;
    sftp_answer_reset(&greeting->real_path);
    g_free(greeting->scratch);
}

static void conclude(struct job *job)
{
    struct greeting *greeting = (struct greeting *)job;
    struct client *client = job->client;
    struct connection *connection = job->connection;
    if (!client->root)
        client->root = g_strdup(sftp_answer_ok(&greeting->real_path) ? greeting->real_path.name
                                                                     : typed_folder(client));
    sftp_job_finish(job, 0);
    sftp_link_ready(connection);
}

static bool take_account(struct client *client, const struct answer *look)
{
    if (!sftp_answer_ok(look) || !(look->attr.known & BACKEND_UID))
        return false;
    client->knows_account = true;
    client->account_uid = look->attr.uid;
    client->account_gid = look->attr.gid;
    return true;
}

static void find_account_by_scratch(struct job *job);

static void scratch_made(struct job *job)
{
    struct greeting *greeting = (struct greeting *)job;
    if (!sftp_answer_ok(&job->change)) {
        find_account_by_scratch(job);
        return;
    }
    sftp_ask_handle(job, &job->look, SFTP_FSTAT, job->change.handle);
    sftp_job_fence(job);
    sftp_ask_handle(job, NULL, SFTP_CLOSE, job->change.handle);
    sftp_job_fence(job);
    sftp_ask_path(job, NULL, SFTP_REMOVE, greeting->scratch);
    sftp_job_then(job, find_account_by_scratch);
}

/* A new file belongs to the account. Failing that, its login folder is the best guess. */
static void find_account_by_scratch(struct job *job)
{
    struct greeting *greeting = (struct greeting *)job;
    struct client *client = job->client;
    const char *places[] = {"/tmp", ".", typed_folder(client)};
    if (take_account(client, &job->look)) {
        conclude(job);
    } else if (client->may_write_for_account && greeting->places_tried < G_N_ELEMENTS(places)) {
        g_free(greeting->scratch);
        greeting->scratch = sftp_path_scratch(places[greeting->places_tried++]);
        sftp_ask_open(job, &job->change, greeting->scratch,
                      SFTP_OPEN_WRITE | SFTP_OPEN_CREATE | SFTP_OPEN_EXCLUSIVE,
                      &(struct backend_attr){.known = BACKEND_MODE, .mode = 0600});
        sftp_job_then(job, scratch_made);
    } else {
        if (!take_account(client, &greeting->home))
            log_warning("%s does not say who owns its files, so idmap=user has no effect; "
                        "use uid= and gid= instead",
                        client->settings.name);
        conclude(job);
    }
}

static int check_folder(const struct greeting *greeting, struct problem *problem)
{
    const struct client *client = greeting->job.client;
    const struct answer *look = &greeting->folder;
    const char *name = client->settings.name;
    const char *folder = typed_folder(client);
    if (sftp_answer_is(look, SFTP_PERMISSION_DENIED))
        return problem_set(problem, -EACCES,
                           "the account may not enter %s:%s; check its permissions there", name,
                           folder);
    if (!sftp_answer_ok(look))
        return problem_set(problem, -ENOENT, "%s:%s: no such folder; check the path%s", name,
                           folder, *folder == '/' ? "" : ", which starts at the login folder");
    if (!look->type_is_guessed && !S_ISDIR(look->attr.mode))
        return problem_set(problem, -ENOTDIR, "%s:%s is not a folder; mount the one that holds it",
                           name, folder);
    return 0;
}

static size_t piece_size(uint64_t stated, uint64_t packet, size_t largest)
{
    uint64_t size = stated >= SMALLEST_PIECE ? MIN(stated, largest) : SFTP_SAFE_PIECE;
    if (packet >= SMALLEST_PIECE + PACKET_OVERHEAD)
        size = MIN(size, packet - PACKET_OVERHEAD);
    return size;
}

static void take_traits(const struct greeting *greeting, struct traits *traits)
{
    struct limits limits = {0};
    if (sftp_answer_ok(&greeting->limits))
        limits = greeting->limits.limits;
    traits->read_piece = piece_size(limits.read, limits.packet, LARGEST_READ);
    traits->write_piece = piece_size(limits.write, limits.packet, LARGEST_WRITE);
    traits->max_handles = limits.handles > 0 ? (unsigned)MIN(limits.handles, UINT_MAX) : UINT_MAX;
    traits->refuses_fsetstat |= sftp_answer_is(&greeting->fsetstat, SFTP_PERMISSION_DENIED);
}

static void answered(struct job *job)
{
    struct greeting *greeting = (struct greeting *)job;
    struct client *client = job->client;
    take_traits(greeting, &client->traits);
    if (client->root) {
        conclude(job);
        return;
    }
    struct problem problem;
    int error = client->settings.no_check_root ? 0 : check_folder(greeting, &problem);
    if (error)
        sftp_link_lose(job->connection, error, &problem);
    else if (client->finds_account && !take_account(client, &greeting->process))
        find_account_by_scratch(job);
    else
        conclude(job);
}

static void begin(struct job *job)
{
    struct greeting *greeting = (struct greeting *)job;
    struct client *client = job->client;
    if (sftp_offers(client, SFTP_LIMITS)) {
        sftp_ask_limits(job, &greeting->limits);
        /* No file has this handle, so the answer is "denied" only if all such requests are. */
        g_autoptr(GBytes) nothing = g_bytes_new(NULL, 0);
        sftp_ask_fsetstat(job, &greeting->fsetstat, nothing, &(struct backend_attr){0});
    }
    if (!client->root) {
        sftp_ask_path(job, &greeting->real_path, SFTP_REALPATH, typed_folder(client));
        sftp_ask_path(job, &greeting->folder, SFTP_STAT, typed_folder(client));
    }
    if (!client->root && client->finds_account) {
        sftp_ask_path(job, &greeting->process, SFTP_STAT, "/proc/self");
        sftp_ask_path(job, &greeting->home, SFTP_STAT, ".");
    }
    sftp_job_then(job, answered);
}

void sftp_greet(struct connection *connection, unsigned extensions)
{
    struct client *client = connection->client;
    if (connection->index > 0) {
        sftp_link_ready(connection);
        return;
    }
    /* Servers do not name themselves, but their extensions give them away. */
    struct traits *traits = &client->traits;
    traits->extensions = extensions;
    traits->is_openssh = sftp_offers(client, SFTP_LSETSTAT) || sftp_offers(client, SFTP_LIMITS);
    traits->is_serial = traits->is_openssh || sftp_offers(client, SFTP_FSTATVFS);

    struct job *job = sftp_job_new(client, sizeof(struct greeting), begin, "");
    job->clear = clear;
    job->bound = connection;
    sftp_job_start(job, connection);
}
