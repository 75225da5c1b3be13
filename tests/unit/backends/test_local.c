/* The local backend's ways with special files and with calls that hang. */
#include "backends/local.h"
#include "backends/local_queue.h"
#include "tests/unit/backends/bench.h"

#include <semaphore.h>

static sem_t released;

START_TEST(never_opens_a_fifo)
{
    ck_assert_int_eq(mkfifo("fifo", 0644), 0);
    backend = local_backend_new(bench_folder, LONG_TIMEOUT);
    bench_start();
    ck_assert_int_eq(try_open("fifo", O_RDONLY, 0), -ENXIO);
    ck_assert_int_eq(try_open("fifo", O_WRONLY | O_CREAT, 0644), -ENXIO);
    EXPECT(-ENXIO, setstat, "fifo", &((struct backend_attr){.known = BACKEND_SIZE}), false);
}

START_TEST(a_missing_folder_is_named)
{
    struct problem problem;
    backend = local_backend_new("missing", LONG_TIMEOUT);
    ck_assert_int_eq(backend->ops->start(backend, &problem), -ENOENT);
    ck_assert_ptr_nonnull(strstr(problem.text, "/missing"));
}

static int hang_then_read(struct local_call *call)
{
    sem_wait(&released);
    return local_read(call);
}

static struct call *add(struct local_queue *queue, struct local_task task)
{
    struct call *call;
    task.done = later(&call);
    task.call.path = g_strdup("file");
    local_queue_add(queue, &task);
    return call;
}

static enum backend_link link_of(struct local_queue *queue)
{
    struct backend_state state;
    local_queue_get_state(queue, &state);
    return state.link;
}

START_TEST(a_call_that_hangs_frees_its_caller_and_spares_its_buffer)
{
    put_file("file", "text");
    sem_init(&released, 0, 0);
    struct local_queue *queue = local_queue_new(bench_folder, SHORT_TIMEOUT);
    ck_assert_int_eq(local_queue_start(queue, NULL), 0);
    struct local_file *file = local_file_new();
    AWAIT(0, add(queue, (struct local_task){.run = local_open, .file = file}));

    char buffer[4] = "same";
    struct call *hung = add(queue, (struct local_task){.call.length = sizeof buffer,
                                                       .run = hang_then_read,
                                                       .file = file,
                                                       .buffer = buffer});
    struct call *behind = add(queue, (struct local_task){.run = local_fstat, .file = file});
    AWAIT(-ETIMEDOUT, hung);
    AWAIT(-ETIMEDOUT, behind);

    /* The rest of the folder answers, so only that file stays out of reach. */
    WAIT_UNTIL(link_of(queue) == BACKEND_LINK_UP);
    AWAIT(0, add(queue, (struct local_task){.run = local_stat}));
    AWAIT(-ETIMEDOUT, add(queue, (struct local_task){.run = local_fstat, .file = file}));

    sem_post(&released);
    WAIT_UNTIL(await(add(queue, (struct local_task){.run = local_fstat, .file = file})) == 0);
    ck_assert_mem_eq(buffer, "same", sizeof buffer);
    AWAIT(0, add(queue, (struct local_task){.run = local_close, .file = file}));
    local_queue_free(queue);
}

START_TEST(is_down_while_every_thread_hangs)
{
    enum {
        CALLS = 40
    };
    sem_init(&released, 0, 0);
    put_file("file", "text");
    struct local_queue *queue = local_queue_new(bench_folder, SHORT_TIMEOUT);
    ck_assert_int_eq(local_queue_start(queue, NULL), 0);
    struct call *calls[CALLS];
    for (int i = 0; i < CALLS; i++)
        calls[i] = add(queue, (struct local_task){.run = hang_then_read});
    for (int i = 0; i < CALLS; i++)
        ck_assert(backend_is_outage(await(calls[i])));
    ck_assert(backend_is_outage(await(add(queue, (struct local_task){.run = local_stat}))));

    for (int i = 0; i < CALLS; i++)
        sem_post(&released);
    WAIT_UNTIL(link_of(queue) == BACKEND_LINK_UP);
    AWAIT(0, add(queue, (struct local_task){.run = local_stat}));
    local_queue_free(queue);
}

Suite *unit_suite(void)
{
    Suite *suite = suite_create("local");
    TCase *tests = bench_case(suite, "local");
    tcase_add_test(tests, never_opens_a_fifo);
    tcase_add_test(tests, a_missing_folder_is_named);
    tcase_add_test(tests, a_call_that_hangs_frees_its_caller_and_spares_its_buffer);
    tcase_add_test(tests, is_down_while_every_thread_hangs);
    return suite;
}
