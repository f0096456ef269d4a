package main

import (
	"context"
	"os"
	"os/exec"

	"github.com/pipepost/pipepost/mailbox/rpc"
)

var (
	methodCall  = ours("rpc, method", openMethod)
	poolCall    = ours("rpc, pool", openPool)
	streamItems = ours("rpc, stream", openStream)
	grpcCall    = peer("grpc-go on a socket", listenForGRPC, openGRPC)

	methodRow = newRow("Method, small struct", trips(recordSize), group{methodCall, poolCall}, calls, group{grpcCall})
	streamRow = newRow("Item of a stream", tradeStream.workload, group{streamItems, pipeStructs, sharedStructs})
)

var serviceGroup = rowGroup{
	name: "services", title: "Services and pools",
	rows: []*row{methodRow, streamRow},
	targets: []target{
		{methodRow, methodCall, 1 / 1.3, group{pipeCall}, usual},
		{methodRow, methodCall, 1 / 1.3, group{sharedCall}, usual},
		{methodRow, methodCall, 15, group{grpcCall}, usual},
		{methodRow, poolCall, 1 / 1.3, group{pipeCall}, usual},
		{methodRow, poolCall, 1 / 1.3, group{sharedCall}, usual},
		{methodRow, poolCall, 15, group{grpcCall}, usual},
		{streamRow, streamItems, 1 / 1.5, group{pipeStructs}, usual},
		{streamRow, streamItems, 1 / 1.5, group{sharedStructs}, usual},
	},
	checks: []check{
		{&row{name: "Memory of Map", field: group{mapper}}, (*bench).mapMemory},
		{&row{name: "Idle streams", field: group{idleStreams}}, (*bench).idleStreams},
	},
}

const serviceName = "service"

var (
	echoMethod  = rpc.Method[Record, Record]("check")
	tradeSource = rpc.Stream[struct{}, trade]("trades")
)

// checkRecord returns the handler that every kind of service has.
func checkRecord(j job) func(context.Context, Record) (Record, error) {
	echo := Echo{j.pattern()}
	return func(_ context.Context, request Record) (reply Record, err error) {
		err = echo.Check(request, &reply)
		return reply, err
	}
}

func echoService(j job) *rpc.Service {
	s := new(rpc.Service)
	echoMethod.Handle(s, checkRecord(j))
	return s
}

func serveInBackground(s *rpc.Service) { go func() { quit(s.Serve(forever, serviceName)) }() }

func methodCaller(j job, to rpc.Target) role {
	return caller(j, func(request, reply *Record) (err error) {
		*reply, err = echoMethod.Call(forever, to, *request)
		return err
	})
}

func openMethod(j job) (role, error) {
	if !j.passive() {
		return methodCaller(j, rpc.NewClient(serviceName)), nil
	}
	serveInBackground(echoService(j))
	return served, nil
}

// newPool starts two workers. They have this process's job, so they get this far too.
func newPool(j job) (*rpc.Pool, error) {
	j.Party = 0 // the one that answers
	echoService(j).ServeIfWorker()
	return rpc.NewPool(forever, 2, func() *exec.Cmd {
		cmd := exec.Command("/proc/self/exe")
		cmd.Stderr = os.Stderr // which the session reads to its end, and so waits for the worker
		return cmd
	})
}

// openPool leaves party 0 with nothing to do, since the caller has its own workers.
func openPool(j job) (role, error) {
	if j.passive() {
		return served, nil
	}
	pool, err := newPool(j)
	return methodCaller(j, pool), err
}

// openStream opens one stream for each phase. Its receiver is the client.
func openStream(j job) (role, error) {
	if j.passive() {
		client, a := rpc.NewClient(serviceName), newAudit(j.pattern(), 1)
		return func(_ order, m *meter) error {
			var buf [tradeSize]byte
			a.begin()
			for item, err := range tradeSource.Call(forever, client, struct{}{}) {
				if err == nil {
					err = a.accept(item.join(buf[:0]))
				}
				if m.ops++; err != nil || a.sending == 0 {
					return err
				}
			}
			return errDamaged // the stream ended early
		}, nil
	}
	s, opened := new(rpc.Service), make(chan func(trade) error)
	tradeSource.Handle(s, func(ctx context.Context, _ struct{}, send func(trade) error) error {
		opened <- send
		<-ctx.Done()
		return nil
	})
	serveInBackground(s)
	var send func(trade) error
	play := sender(j, &structConn[trade, *trade]{put: func(t *trade) error { return send(*t) }})
	return func(o order, m *meter) error {
		send = <-opened
		return play(o, m)
	}, nil
}
