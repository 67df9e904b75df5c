import io.grpc.*;
import io.grpc.stub.ClientCalls;
import io.grpc.stub.MetadataUtils;
import java.nio.charset.StandardCharsets;
import java.util.concurrent.TimeUnit;

// Makes one call through grpc-java. go/call/main.go describes the arguments and the output.

final Map<String, String> options = new HashMap<>(Map.of("timeout_ms", "60000"));

static class Raw implements MethodDescriptor.Marshaller<byte[]> {
  public InputStream stream(byte[] message) {
    return new ByteArrayInputStream(message);
  }

  public byte[] parse(InputStream message) {
    try {
      return message.readAllBytes();
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }
}

ManagedChannel channel() throws IOException {
  ChannelCredentials security = InsecureChannelCredentials.create();
  if (options.containsKey("ca")) {
    var tls = TlsChannelCredentials.newBuilder().trustManager(new File(options.get("ca")));
    if (options.containsKey("cert")) {
      tls.keyManager(new File(options.get("cert")), new File(options.get("key")));
    }
    security = tls.build();
  }
  var builder = Grpc.newChannelBuilder(options.get("address"), security).proxyDetector(_ -> null);
  if (options.containsKey("keepalive_ms")) {
    builder.keepAliveTime(Long.parseLong(options.get("keepalive_ms")), TimeUnit.MILLISECONDS);
  }
  var headers = new Metadata();
  if (options.containsKey("token")) {
    var key = Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER);
    headers.put(key, "Bearer " + options.get("token"));
  }
  return builder.intercept(MetadataUtils.newAttachHeadersInterceptor(headers)).build();
}

Status call(ManagedChannel channel, byte[] request) {
  var method =
      MethodDescriptor.newBuilder(new Raw(), new Raw())
          .setType(MethodDescriptor.MethodType.SERVER_STREAMING)
          .setFullMethodName(options.get("path").substring(1))
          .build();
  var calling =
      CallOptions.DEFAULT
          .withDeadlineAfter(Long.parseLong(options.get("timeout_ms")), TimeUnit.MILLISECONDS)
          .withCompression(options.containsKey("gzip") ? "gzip" : null);
  var call = channel.newCall(method, calling);
  try {
    var responses = ClientCalls.blockingServerStreamingCall(call, request);
    for (int count = 1; responses.hasNext(); count++) {
      IO.println(HexFormat.of().formatHex(responses.next()));
      if (String.valueOf(count).equals(options.get("cancel_after"))) {
        call.cancel("That is enough.", null);
      }
    }
    return Status.OK;
  } catch (StatusRuntimeException error) {
    return error.getStatus();
  }
}

void main(String[] arguments) throws IOException {
  for (var argument : arguments) {
    var parts = argument.split("=", 2);
    options.put(parts[0], parts[1]);
  }
  var channel = channel();
  var status = call(channel, System.in.readAllBytes());
  var message = Objects.toString(status.getDescription(), "").getBytes(StandardCharsets.UTF_8);
  IO.println(status.getCode().value() + " " + HexFormat.of().formatHex(message));
  channel.shutdownNow();
}
