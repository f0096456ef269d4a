package bridge_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// A remote is a service on one machine, which the test answers by hand, and a
// proxy for it on another.
type remote struct {
	*network
	near, far          *machine
	proxy, service     *mailbox.Mailbox[string]
	proxying, exposing running
}

func newRemote(t *testing.T, callTimeout time.Duration) *remote {
	n := newNetwork(t)
	r := &remote{network: n, near: n.machine(), far: n.machine()}
	r.near.CallTimeout = callTimeout
	r.exposing, r.proxying = r.far.start(bridge.Expose, "svc"), r.near.start(bridge.Proxy, "svc")
	r.service, r.proxy = create[string](r.far, "svc", 8), open[string](r.near, "svc")
	r.far.logged("exposing", 1)
	return r
}

// call begins a call, and returns a function that waits for its outcome.
func (r *remote) call(ctx context.Context, request string) func() (string, error) {
	outcome := sync.OnceValues(func() (string, error) { return mailbox.Call[string](ctx, r.proxy, request) })
	go func() { _, _ = outcome() }()
	return outcome
}

func (r *remote) accept() *mailbox.Delivery[string] {
	d, err := r.service.Accept(r.ctx)
	require.NoError(r.t, err)
	return d
}

func remoteText(t *testing.T, outcome func() (string, error)) string {
	t.Helper()
	_, err := outcome()
	var remote *mailbox.RemoteError
	require.ErrorAs(t, err, &remote)
	return remote.Message
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	var outcomes []func() (string, error)
	var taken []*mailbox.Delivery[string]
	for i := range 100 {
		outcomes = append(outcomes, r.call(r.ctx, strings.Repeat("a", i)))
	}
	for range outcomes { // all are in flight at once
		taken = append(taken, r.accept())
	}
	for _, d := range taken {
		require.NoError(t, d.Reply(strings.ToUpper(d.Value)))
	}
	for i, outcome := range outcomes {
		assert.Equal(t, strings.Repeat("A", i), proctest.Must(outcome()))
	}
	assert.Zero(t, length(r.service))
}

func TestAServicesErrorKeepsItsText(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	for _, text := range []string{"no such user", "", " two\r\nlines: é ", "\nlate", strings.Repeat("é", 5000)} {
		outcome := r.call(r.ctx, "x")
		require.NoError(t, r.accept().Fail(errors.New(text)))
		assert.Equal(t, text, remoteText(t, outcome))
	}
}

func TestTheCallersDeadlineReachesTheService(t *testing.T) {
	t.Parallel()
	r := newRemote(t, time.Millisecond) // which does not apply
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	outcome := r.call(ctx, "x")
	d := r.accept()
	want, _ := ctx.Deadline()
	got, _ := d.Context().Deadline()
	assert.WithinDuration(t, want, got, proctest.Patience)
	require.NoError(t, d.Reply("done"))
	assert.Equal(t, "done", proctest.Must(outcome()))
}

func TestATimeoutIsTheContextsError(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	for i := range 30 {
		ctx, cancel := context.WithTimeout(r.ctx, time.Duration(i)*300*time.Microsecond)
		_, err := r.call(ctx, "x")()
		cancel()
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}
}

func TestACallWithNoDeadlineGetsTheCallTimeout(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 50*time.Millisecond)
	assert.Contains(t, remoteText(t, r.call(t.Context(), "x")), "within 50ms; the call may have run")
}

func TestACallFailsClearlyWhenItsServiceIsGone(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	outcome := r.call(r.ctx, "x")
	r.accept()
	require.NoError(t, r.service.Close())
	assert.Contains(t, remoteText(t, outcome), mailbox.ErrPeerDied.Error())
	assert.Regexp(t, "service is not running|no service is running", remoteText(t, r.call(r.ctx, "x")))
	r.far.logged("the service has ended", 1)
	assert.Equal(t, "no service is running at svc", remoteText(t, r.call(r.ctx, "x")))

	r.service = create[string](r.far, "svc", 8)
	r.far.logged("exposing", 2)
	outcome = r.call(r.ctx, "again")
	require.NoError(t, r.accept().Reply("back"))
	assert.Equal(t, "back", proctest.Must(outcome()))
}

func TestExposeFollowsAServiceThatIsReplacedAtOnce(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	require.NoError(t, r.service.Close())
	r.service = create[string](r.far, "svc", 8)
	go func() {
		_ = mailbox.Serve(r.ctx, r.service, 1, func(_ context.Context, s string) (string, error) { return s, nil })
	}()
	// Expose may have looked in the instant when there was no mailbox.
	if _, err := r.call(r.ctx, "x")(); err != nil {
		r.far.logged("exposing", 2)
	}
	assert.Equal(t, "x", proctest.Must(r.call(r.ctx, "x")()))
}

func TestEachCallGoesToOneOfSeveralServices(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	other := r.machine()
	other.start(bridge.Expose, "svc")
	boxes := map[string]*mailbox.Mailbox[string]{"first": r.service, "second": create[string](other, "svc", 8)}
	other.logged("exposing", 1)
	for name, box := range boxes {
		go func() {
			_ = mailbox.Serve(r.ctx, box, 1, func(context.Context, string) (string, error) { return name, nil })
		}()
	}
	var outcomes []func() (string, error)
	for range 100 {
		outcomes = append(outcomes, r.call(r.ctx, "x"))
	}
	answered := map[string]uint64{}
	for _, outcome := range outcomes {
		answered[proctest.Must(outcome())]++
	}
	for name, box := range boxes {
		assert.NotZero(t, answered[name])
		assert.Equal(t, answered[name], proctest.Must(box.Stats()).Sent)
	}
}

func TestWhatIsTooLargeFailsTheCall(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	large := strings.Repeat("x", maxPayload)
	assert.Regexp(t, "was not sent.*too large", remoteText(t, r.call(r.ctx, large)))

	outcome := r.call(r.ctx, "x")
	require.NoError(t, r.accept().Reply(large))
	assert.Regexp(t, "the call ran.*too large", remoteText(t, outcome))

	outcome = r.call(r.ctx, "x")
	require.NoError(t, r.accept().Fail(errors.New(large)))
	assert.Contains(t, remoteText(t, outcome), "xxxx")
}

func TestACallWithNoConnectionFailsAtOnce(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	require.NoError(t, r.server.DisconnectClientByID(proctest.Must(r.near.nc.GetClientID())))
	eventually(t, r.near.nc.IsReconnecting)
	assert.Contains(t, remoteText(t, r.call(r.ctx, "x")), "was not sent: no connection")
}

func TestAnyClientCanCallAnExposedService(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	go func() {
		_ = mailbox.Serve(r.ctx, r.service, 1, func(ctx context.Context, s string) (string, error) {
			switch s {
			case "fail":
				return "", errors.New("refused\nat length")
			case "hang":
				<-ctx.Done()
			}
			return s + "!", nil
		})
	}()
	ask := func(payload []byte, timeout ...string) *nats.Msg {
		return proctest.Must(r.nc.RequestMsgWithContext(r.ctx, &nats.Msg{Subject: "svc", Data: payload, Header: nats.Header{"Pipepost-Timeout": timeout}}))
	}
	assert.Equal(t, pack("hi!"), ask(pack("hi")).Data)
	for want, reply := range map[string]*nats.Msg{
		"^500 refused$":          ask(pack("fail")),
		"^400 .*not msgpack":     ask([]byte{0xdd, 0xff, 0xff, 0xff, 0xff}),
		"^400 .*must be a durat": ask(pack("hi"), "soon"),
		"^504 .*within 20ms":     ask(pack("hang"), "20ms"),
	} {
		assert.Regexp(t, want, reply.Header.Get(micro.ErrorCodeHeader)+" "+reply.Header.Get(micro.ErrorHeader))
	}
}

func TestAnyClientCanServeAProxy(t *testing.T) {
	t.Parallel()
	r := newRemote(t, 0)
	require.NoError(t, r.exposing.stop())
	proctest.Must(micro.AddService(r.nc, micro.Config{Name: "svc", Version: "1.0.0", Endpoint: &micro.EndpointConfig{
		Subject: "svc",
		Handler: micro.HandlerFunc(func(req micro.Request) {
			switch string(req.Data()) {
			case string(pack("fail")):
				_ = req.Error("418", "a teapot", []byte("{}"))
			case string(pack("json")):
				_ = req.Respond([]byte("{}"))
			default:
				_ = req.Respond(req.Data())
			}
		}),
	}}))
	require.NoError(t, r.nc.Flush())
	assert.Equal(t, "echo", proctest.Must(r.call(r.ctx, "echo")()))
	assert.Equal(t, "a teapot", remoteText(t, r.call(r.ctx, "fail")))
	assert.Contains(t, remoteText(t, r.call(r.ctx, "json")), "the reply from svc is not msgpack")
}
