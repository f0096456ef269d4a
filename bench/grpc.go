package main

import (
	"context"
	"fmt"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

const grpcSocket = "grpc.sock" // in the session's directory

// recordCodec sends a Record as its bare payload, which costs less than protobuf would.
type recordCodec struct{}

func (recordCodec) Name() string                  { return "record" }
func (recordCodec) Marshal(v any) ([]byte, error) { return v.(*Record).join(nil), nil }

func (recordCodec) Unmarshal(data []byte, v any) error {
	if len(data) != recordSize {
		return fmt.Errorf("%w: %d bytes", errDamaged, len(data))
	}
	v.(*Record).cut(data)
	return nil
}

// listenForGRPC makes the socket first, so that the client never has to try twice.
func listenForGRPC(s *session) error {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: s.dir + "/" + grpcSocket})
	if err != nil {
		return err
	}
	listener.SetUnlinkOnClose(false)
	defer listener.Close()
	file, err := listener.File()
	s.files = append(s.files, file)
	return err
}

func openGRPC(j job) (role, error) {
	if !j.passive() {
		client, err := grpc.NewClient("unix:"+grpcSocket,
			grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.ForceCodec(recordCodec{})))
		return caller(j, func(request, reply *Record) error { return client.Invoke(forever, "/Echo/Check", request, reply) }), err
	}
	file, err := inherit(0, blocking)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	listener, err := net.FileListener(file)
	if err != nil {
		return nil, err
	}
	check := checkRecord(j)
	server := grpc.NewServer(grpc.ForceServerCodec(recordCodec{}))
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "Echo", Methods: []grpc.MethodDesc{{
		MethodName: "Check",
		Handler: func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var request Record
			if err := decode(&request); err != nil {
				return nil, err
			}
			reply, err := check(ctx, request)
			return &reply, err
		},
	}}}, nil)
	go func() { quit(server.Serve(listener)) }()
	return served, nil
}
