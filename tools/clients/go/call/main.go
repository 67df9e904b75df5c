// Call makes one call through grpc-go. Call.java does the same, with the same arguments.
//
//	call address=HOST:PORT path=/SERVICE/METHOD [timeout_ms=N] [token=T] [gzip=1] [cancel_after=N]
//	     [keepalive_ms=N] [ca=FILE] [cert=FILE key=FILE] < REQUEST
//
// It prints each response on a line of its own, and then the number of the status and its message.
// The responses and the message are in hexadecimal.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"recservice/clients/raw"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func millis(text string) time.Duration {
	return time.Duration(must(strconv.Atoi(text))) * time.Millisecond
}

func security(options map[string]string) credentials.TransportCredentials {
	if options["ca"] == "" {
		return insecure.NewCredentials()
	}
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(must(os.ReadFile(options["ca"])))
	if options["cert"] != "" {
		config.Certificates = append(config.Certificates, must(tls.LoadX509KeyPair(options["cert"], options["key"])))
	}
	return credentials.NewTLS(config)
}

func call(options map[string]string, request []byte) error {
	dialing := []grpc.DialOption{grpc.WithTransportCredentials(security(options)), grpc.WithNoProxy()}
	if every := options["keepalive_ms"]; every != "" {
		dialing = append(dialing, grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: millis(every)}))
	}
	connection := must(grpc.NewClient(options["address"], dialing...))
	defer connection.Close()

	ctx, cancel := context.WithTimeout(context.Background(), millis(options["timeout_ms"]))
	defer cancel()
	if token := options["token"]; token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
	}
	calling := []grpc.CallOption{grpc.ForceCodec(raw.Codec{})}
	if options["gzip"] != "" {
		calling = append(calling, grpc.UseCompressor(gzip.Name))
	}
	stream, err := connection.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, options["path"], calling...)
	if err != nil {
		return err
	}
	stream.SendMsg(request) // If it fails, RecvMsg returns the reason.
	for count := 1; ; count++ {
		var response []byte
		if err := stream.RecvMsg(&response); err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		fmt.Printf("%x\n", response)
		if strconv.Itoa(count) == options["cancel_after"] {
			cancel()
		}
	}
}

func main() {
	options := map[string]string{"timeout_ms": "60000"}
	for _, argument := range os.Args[1:] {
		name, value, _ := strings.Cut(argument, "=")
		options[name] = value
	}
	outcome := status.Convert(call(options, must(io.ReadAll(os.Stdin))))
	fmt.Printf("%d %x\n", outcome.Code(), outcome.Message())
}
