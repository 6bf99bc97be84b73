//! The operations that are served. `s3s` answers all others with `NotImplemented`.

use s3s::{S3, S3Request, S3Response, S3Result, dto::*};

use super::{buckets, call::Call, copy, delete, listing, multipart, read, uploads, write};

pub(super) struct Operations;

macro_rules! serve {
    ($($name:ident($input:ty) -> $output:ty = $handler:expr;)*) => {
        #[async_trait::async_trait]
        impl S3 for Operations {
            $(async fn $name(&self, mut request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let handle = $handler;
                handle(Call::of(&mut request)?, request).await
            })*
        }
    };
}

serve! {
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list;
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = |call, it: S3Request<HeadBucketInput>| buckets::exists(call, it.input.bucket);
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = |call, it: S3Request<GetBucketLocationInput>| buckets::exists(call, it.input.bucket);
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = |call, it: S3Request<GetBucketVersioningInput>| buckets::exists(call, it.input.bucket);
    list_objects(ListObjectsInput) -> ListObjectsOutput = listing::by_marker;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = listing::by_token;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = listing::as_versions;
    get_object(GetObjectInput) -> GetObjectOutput = read::get;
    head_object(HeadObjectInput) -> HeadObjectOutput = read::head;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = read::attributes;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = read::tags;
    put_object(PutObjectInput) -> PutObjectOutput = write::put;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::object;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::begin;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = copy::part;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = multipart::complete;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = uploads::list;
    list_parts(ListPartsInput) -> ListPartsOutput = uploads::parts;
}
